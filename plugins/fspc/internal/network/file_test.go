package network

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
)

func TestLimits(t *testing.T) {
	sized := func(domains, ofRouter int) error {
		f := file{Nodes: []fileNode{{ID: "10.0.0.1"}}, Links: []fileLink{}}
		for i := range domains {
			f.Domains = append(f.Domains, fileDomain{ID: value(fmt.Sprint(i)), Kind: "area"})
		}
		for _, d := range f.Domains[:ofRouter] {
			f.Nodes[0].Domains = append(f.Nodes[0].Domains, d.ID)
		}
		_, err := f.check()
		return err
	}
	if err := sized(maxDomains, maxRouterDomains); err != nil {
		t.Error(err)
	}
	for want, err := range map[string]error{
		"4097 domains; the limit is 4096": sized(maxDomains+1, 1), "nodes[0].domains: 257 domains; the limit is 256": sized(maxDomains, maxRouterDomains+1),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// Each direction of each link of a file that is accepted reaches the graph of some domain.
func FuzzFile(f *testing.F) {
	f.Add([]byte(`{"version":1,"domains":[{"id":1,"kind":"as"},{"id":"0.0.0.2","kind":"area","as":3}],
"nodes":[{"id":"10.0.0.1","domains":[1,2]},{"id":167772162,"domains":[2]},{"id":"::1","domains":[1]}],
"links":[{"a":"10.0.0.1","b":"10.0.0.2","domain":2,"te_metric_ab":3,"te_metric_ba":4,"bandwidth_bps":1e9,"sid_ab":16},
{"a":"::1","b":"10.0.0.2","domain":null,"te_metric_ab":0,"te_metric_ba":0,"bandwidth_bps":0,"address_a":"::2","address_b":"::3"}],
"requests":[{"source":"10.0.0.1","destinations":["10.0.0.2"],"exclude_any":1}]}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		n, err := parse(text)
		if err != nil {
			return
		}
		var links []ted.Link
		for d, db := range n.Split() {
			links = append(links, ted.Build(d, *db, n.Domains).Links...)
		}
		for i, l := range n.Links {
			if l.Ends[0] != l.Ends[1] && (!slices.Contains(links, n.Directed(i, 0)) || !slices.Contains(links, n.Directed(i, 1))) {
				t.Errorf("link %d is in no domain's graph", i)
			}
		}
	})
}
