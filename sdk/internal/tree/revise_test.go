package tree_test

import (
	"reflect"
	"testing"

	"github.com/openconfig/ygot/ygot"
	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/internal/jsonyaml"
	widget "github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

func (m model) decode(t rapid.TB, text []byte) *tree.Node {
	doc, err := jsonyaml.ParseJSON(text)
	if err != nil {
		t.Fatal(err)
	}
	n, err := (&tree.Decoder{Model: m.Model}).JSON(nil, doc)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func (m model) expectFillToMatchYgot(t rapid.TB, effective *tree.Node) {
	root := func() ygot.GoStruct {
		return reflect.New(reflect.TypeOf(m.generated.Root).Elem()).Interface().(ygot.GoStruct)
	}
	got, want, text := root(), root(), m.JSON(m.Root, effective, tree.IETF)
	if err := m.generated.Unmarshal(text, want); err != nil {
		t.Fatal(err)
	}
	if err := m.Fill(got, effective, m.generated.Unmarshal); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("Fill (error: %v) and ygot differ on %s", err, text)
	}
}

// A run of merges and deletes must give what starting afresh gives, and the structs that ygot would make.
func TestRevisingMatchesStartingAfresh(t *testing.T) {
	checks(t, 30)
	for _, m := range []model{load(t, "yang", ospfgr.Schema), load(t, "yang", cmcast.Schema), load(t, "yang", fspc.Schema)} {
		top := m.generated.RootSchema().Dir[m.Top.Name]
		nodes, compared := configNodes(top), 0
		rapid.Check(t, func(t *rapid.T) {
			var config tree.Config
			var view tree.View
			for range 4 {
				target := nodes[rapid.IntRange(0, len(nodes)-1).Draw(t, "target")]
				explicit := tree.Merge(m.Root, config.Explicit, m.decode(t, m.document(t, generator{target, func(site) {}}.object(t, top))))
				for c := range m.Diff(nil, tree.Change{After: config.Explicit}) {
					if !m.At(c.Path).IsKey() && rapid.IntRange(0, 15).Draw(t, "delete") == 15 {
						explicit = m.Put(explicit, c.Path, nil)
					}
				}
				want, wantErr := m.Complete(explicit)
				got, err := m.Revise(config, explicit)
				if (err == nil) != (wantErr == nil) {
					t.Fatalf("Revise says %v, and Complete %v", err, wantErr)
				} else if err != nil {
					continue
				}
				config, view = got, m.View(view, got.Effective)
				for _, pair := range [][2]*tree.Node{{got.Explicit, want.Explicit}, {got.Effective, want.Effective}, {view.Root, m.View(tree.View{}, want.Effective).Root}} {
					if a, b := m.JSON(m.Root, pair[0], tree.IETF), m.JSON(m.Root, pair[1], tree.IETF); string(a) != string(b) {
						t.Fatalf("got\n%s\nwant\n%s", a, b)
					}
				}
				m.expectFillToMatchYgot(t, got.Effective)
				compared++
			}
		})
		if compared == 0 {
			t.Errorf("no configuration of %s was valid", m.Top.Name)
		}
	}
}

func TestFillMatchesYgotOnEveryType(t *testing.T) {
	m := load(t, "internal/testplugin", widget.Schema)
	config, err := m.Complete(m.decode(t, []byte(`{"widget":{"config":{"offset":-3,"big":"18446744073709551615","ratio":"1.5","blob":"AQI=",
		"flag":[null],"transport":"tls","limit":"unlimited","tags":["b","a"]},"backup":{"targets":["x"]},"rules":{"rule":[{"name":"z"},{"name":"a"}]}}}`)))
	if err != nil {
		t.Fatal(err)
	}
	m.expectFillToMatchYgot(t, config.Effective)
}
