package spf

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/wire/ospf"
)

type scoped struct {
	area ospf.ID
	ospf.LSA
}

func lsa(area ospf.ID, t ospf.LSType, id, from ospf.ID, body []byte) scoped {
	return scoped{area, ospf.NewLSA(ospf.Header{Key: ospf.Key{Type: t, ID: id, AdvertisingRouter: from}}, body)}
}

func routerLSA(area, id ospf.ID, links ...ospf.Link) scoped {
	return lsa(area, ospf.TypeRouter, id, id, ospf.RouterLSA{Flags: ospf.FlagBorder | ospf.FlagBoundary, Links: links}.Body())
}

func to(id ospf.ID, cost uint16) ospf.Link {
	return ospf.Link{Type: ospf.LinkPointToPoint, ID: id, Metric: cost}
}

// target is the prefix 0.0.0.99/32, and lan the network 0.0.1.0/24.
const target, lan = 99, 256

func stub(cost uint16) ospf.Link {
	return ospf.Link{Type: ospf.LinkStub, ID: target, Data: math.MaxUint32, Metric: cost}
}

func summary(area, from ospf.ID, metric uint32) scoped {
	return lsa(area, ospf.TypeSummary, target, from, ospf.SummaryLSA{Mask: math.MaxUint32, Metric: metric}.Body())
}

func external(from ospf.ID, e ospf.ExternalLSA) scoped {
	e.Mask = math.MaxUint32
	return lsa(0, ospf.TypeExternal, target, from, e.Body())
}

func calculate(lsas []scoped, rfc1583 bool) Table {
	return Calculate(1, func(yield func(ospf.ID, ospf.LSA) bool) {
		for _, l := range lsas {
			if !yield(l.area, l.LSA) {
				return
			}
		}
	}, rfc1583)
}

// Router 1 has 2 at cost 1 and 3 at cost 5 in the backbone, 4 at cost 9 in area 1, and 5 on a LAN at cost 2. Later LSAs replace earlier ones.
func TestNextHops(t *testing.T) {
	onLAN := ospf.Link{Type: ospf.LinkTransit, ID: lan + 1, Metric: 2}
	base := []scoped{
		routerLSA(0, 1, to(2, 1), to(3, 5), onLAN), routerLSA(0, 2, to(1, 1)), routerLSA(0, 3, to(1, 1)), routerLSA(0, 5, onLAN),
		lsa(0, ospf.TypeNetwork, lan+1, 1, ospf.NetworkLSA{Mask: 0xffffff00, Routers: []ospf.ID{1, 5}}.Body()),
		routerLSA(1, 1, to(4, 9)), routerLSA(1, 4, to(1, 1)),
	}
	nssa := external(4, ospf.ExternalLSA{Metric: 1})
	nssa.area, nssa.Type = 1, ospf.TypeNSSA
	for name, c := range map[string]struct {
		more    []scoped
		rfc1583 bool
		want    string
	}{
		"the shorter path":             {more: []scoped{routerLSA(0, 2, to(1, 1), stub(9)), routerLSA(0, 3, to(1, 1), stub(1))}, want: "3"},
		"equal costs":                  {more: []scoped{routerLSA(0, 2, to(1, 1), stub(2)), routerLSA(0, 5, onLAN, stub(1))}, want: "2 5"},
		"two hops":                     {more: []scoped{routerLSA(0, 2, to(1, 1), to(3, 1)), routerLSA(0, 3, to(1, 1), to(2, 1), stub(1))}, want: "2"},
		"no link back":                 {more: []scoped{routerLSA(0, 2, stub(1))}},
		"intra-area before a summary":  {more: []scoped{routerLSA(1, 4, to(1, 1), stub(50)), summary(0, 2, 1)}, want: "4"},
		"only the backbone's summary":  {more: []scoped{summary(1, 4, 1), summary(0, 3, 50)}, want: "3"},
		"an unreachable summary":       {more: []scoped{summary(0, 2, ospf.LSInfinity)}},
		"a summary before an external": {more: []scoped{summary(0, 3, 50), external(2, ospf.ExternalLSA{})}, want: "3"},
		"type 1 before type 2":         {more: []scoped{external(2, ospf.ExternalLSA{Type2: true}), external(3, ospf.ExternalLSA{Metric: 90})}, want: "3"},
		"the lower type 2 cost":        {more: []scoped{external(2, ospf.ExternalLSA{Type2: true, Metric: 2}), external(3, ospf.ExternalLSA{Type2: true, Metric: 1})}, want: "3"},
		"a path outside the backbone":  {more: []scoped{external(2, ospf.ExternalLSA{}), external(4, ospf.ExternalLSA{})}, want: "4"},
		"the same by RFC 1583":         {more: []scoped{external(2, ospf.ExternalLSA{}), external(4, ospf.ExternalLSA{})}, rfc1583: true, want: "2"},
		"a forwarding address":         {more: []scoped{external(2, ospf.ExternalLSA{Forwarding: lan + 7})}, want: "263"},
		"one without a route":          {more: []scoped{external(2, ospf.ExternalLSA{Forwarding: 7})}},
		"an NSSA's route":              {more: []scoped{nssa}, want: "4"},
		"the router's own external":    {more: []scoped{external(1, ospf.ExternalLSA{})}},
		"a boundary router far away": {more: []scoped{
			external(8, ospf.ExternalLSA{}), lsa(0, ospf.TypeASBRSummary, 8, 3, ospf.SummaryLSA{Metric: 1}.Body()),
		}, want: "3"},
	} {
		var got []string
		for r := range calculate(append(base[:len(base):len(base)], c.more...), c.rfc1583).Pairs(Table{}) {
			if r.Prefix().String() != "0.0.0.99/32" {
				continue
			}
			for _, hop := range *r.Hops {
				got = append(got, fmt.Sprint(uint32(hop.Router|hop.Forwarding)))
			}
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: the next hops are %v, want %q", name, got, c.want)
		}
	}
}

func FuzzCalculate(f *testing.F) {
	f.Add(routerLSA(0, 2, to(1, 1), stub(1)).Body, ospf.NetworkLSA{Routers: []ospf.ID{1, 2}}.Body(), external(2, ospf.ExternalLSA{Forwarding: target}).Body)
	f.Fuzz(func(t *testing.T, links, network, route []byte) {
		if max(len(links), len(network), len(route)) > 4096 {
			return
		}
		lsas := []scoped{
			routerLSA(0, 1, to(2, 1), ospf.Link{Type: ospf.LinkTransit, ID: lan}), lsa(0, ospf.TypeRouter, 2, 2, links), lsa(0, ospf.TypeNetwork, lan, 2, network),
		}
		for kind := ospf.TypeSummary; kind <= ospf.TypeNSSA; kind++ {
			lsas = append(lsas, lsa(0, kind, 7, 2, route))
		}
		for a, b := range calculate(lsas, false).Pairs(calculate(lsas, false)) {
			if a.Hops == nil || b.Hops == nil || len(*a.Hops) == 0 || !a.Hops.Includes(b.Hops) || !a.Prefix().IsValid() {
				t.Errorf("two calculations gave %v and %v", a, b)
			}
		}
	})
}
