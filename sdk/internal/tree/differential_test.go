package tree_test

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"
	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/internal/jsonyaml"
	widget "github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// These tests give the same configurations to the SDK, ygot and yanglint. For a longer run: -rapid.checks 1000.

const repository = "../../.."

// A model is a YANG module in the form that each validator needs.
type model struct {
	tree.Model
	generated *ytypes.Schema
	file      string
}

func load(t testing.TB, dir string, generate func() (*ytypes.Schema, error)) model {
	t.Helper()
	generated, err := generate()
	if err != nil {
		t.Fatal(err)
	}
	compiled, err := schema.Compile(generated)
	if err != nil {
		t.Fatal(err)
	}
	return model{tree.Model{Model: compiled}, generated, filepath.Join(repository, dir, compiled.Module+".yang")}
}

func (m model) sdk(text []byte) error {
	doc, err := jsonyaml.ParseJSON(text)
	if err != nil {
		return err
	}
	explicit, err := (&tree.Decoder{Model: m.Model}).JSON(nil, doc)
	if err != nil {
		return err
	}
	_, err = m.Complete(explicit)
	return err
}

func (m model) ygot(text []byte) error {
	root := reflect.New(reflect.TypeOf(m.generated.Root).Elem()).Interface().(ygot.GoStruct)
	if err := m.generated.Unmarshal(text, root); err != nil {
		return err
	}
	return ygot.ValidateGoStruct(root)
}

func (m model) yanglint(t *rapid.T, dir string, text []byte) error {
	file := filepath.Join(dir, "config.json")
	if err := os.WriteFile(file, text, 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command("yanglint", "-t", "config", "-p", filepath.Join(repository, "yang"), m.file, file).CombinedOutput()
	if err == nil {
		return nil
	}
	if exit, ran := errors.AsType[*exec.ExitError](err); !ran || !exit.Exited() {
		t.Fatalf("yanglint, which 'make unit' installs: %v", err)
	}
	return errors.New(string(out))
}

// document returns the configuration whose top container is top.
func (m model) document(t *rapid.T, top any) []byte {
	text, err := json.Marshal(object{m.Module + ":" + m.Top.Name: top})
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// checks sets how many cases rapid tries, unless the command line does. Each case starts yanglint.
func checks(t *testing.T, n int) {
	f := flag.Lookup("rapid.checks")
	if f.Value.String() != f.DefValue {
		return
	}
	if err := f.Value.Set(fmt.Sprint(n)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Value.Set(f.DefValue) })
}

func ofKind(kinds ...yang.TypeKind) func(*yang.Entry) bool {
	return func(e *yang.Entry) bool {
		return e.Type != nil && slices.Contains(kinds, e.Type.Kind) && !isKeyTarget(e)
	}
}

func named(typedef string) func(*yang.Entry) bool {
	return func(e *yang.Entry) bool { return isString(e) && e.Type.Name == typedef }
}

func setTo(value any) func(site) { return func(s site) { s.set(value) } }

func remove(s site) { delete(s.parent, s.Name) }

func repeatFirst(s site) {
	items := s.parent[s.Name].([]any)
	s.parent[s.Name] = append(items, items[0])
}

// fill gives a list or leaf-list its max-elements, and extra more.
func fill(extra int) func(site) {
	return func(s site) {
		n := int(s.ListAttr.MaxElements) + extra
		s.parent[s.Name] = elements(s.Entry, n, n).Draw(s.t, "elements")
	}
}

var (
	isString  = ofKind(yang.Ystring)
	isUint    = ofKind(yang.Yuint8, yang.Yuint16, yang.Yuint32, yang.Yuint64)
	isUint32  = ofKind(yang.Yuint8, yang.Yuint16, yang.Yuint32)
	isAnyText = func(e *yang.Entry) bool { return isString(e) && e.Type.Pattern == nil }
	hasMaxLen = func(e *yang.Entry) bool {
		return isAnyText(e) && e.Type.Length != nil && e.Type.Length[0].Max.Value < 1000
	}
	hasMax = func(e *yang.Entry) bool { return e.ListAttr != nil && e.ListAttr.MaxElements <= 64 }
)

// edits are the changes made to a valid configuration. valid is the verdict of RFC 7950 and RFC 7951, which
// yanglint must give. The SDK and ygot must give it too, unless their field says why they give the other.
var edits = []struct {
	name      string
	at        func(*yang.Entry) bool
	edit      func(site)
	valid     bool
	sdk, ygot string
}{
	{name: "no edit", at: func(e *yang.Entry) bool { return e.IsDir() }, edit: func(site) {}, valid: true},
	{name: "a number at the end of a range", at: isUint, valid: true, edit: func(s site) {
		r := rapid.SampledFrom(s.Type.Range).Draw(s.t, "range")
		s.set(integer(s.Type, rapid.SampledFrom([]yang.Number{r.Min, r.Max}).Draw(s.t, "end").String()))
	}},
	{name: "a number just outside a range", at: isUint, edit: func(s site) {
		r, one := rapid.SampledFrom(s.Type.Range).Draw(s.t, "range"), big.NewInt(1)
		below, above := new(big.Int).SetUint64(r.Min.Value), new(big.Int).SetUint64(r.Max.Value)
		s.set(integer(s.Type, rapid.SampledFrom([]*big.Int{below.Sub(below, one), above.Add(above, one)}).Draw(s.t, "number").String()))
	}},
	{name: "a string of the greatest length", at: hasMaxLen, valid: true, edit: func(s site) {
		s.set(strings.Repeat("é", int(s.Type.Length[0].Max.Value)))
	}},
	{name: "a string too long", at: hasMaxLen, edit: func(s site) { s.set(strings.Repeat("é", int(s.Type.Length[0].Max.Value)+1)) }},
	{name: "a string too short", at: func(e *yang.Entry) bool { return isString(e) && e.Type.Length != nil }, edit: setTo("")},
	{name: "a pattern matched only in part", at: func(e *yang.Entry) bool { return isString(e) && e.Type.Pattern != nil }, edit: func(s site) {
		s.set(" " + values(s.Type).Draw(s.t, "rest").(string))
	}},
	{name: "an unknown word", at: ofKind(yang.Yenum, yang.Ybool), edit: setTo("yes")},
	{name: "a number for a string", at: isAnyText, edit: setTo(7)},
	{name: "an unknown member", at: isUint, edit: func(s site) { s.parent["unknown"] = 1 }},
	{name: "a value for a container", at: (*yang.Entry).IsContainer, edit: setTo(1)},
	{name: "max-elements reached", at: hasMax, edit: fill(0), valid: true},
	{name: "max-elements passed in a list", at: func(e *yang.Entry) bool { return hasMax(e) && e.IsList() }, edit: fill(1)},
	{name: "a key that differs from its config leaf", at: isKey, edit: func(s site) {
		other := values(s.Parent.Dir["config"].Dir[s.Name].Type).Filter(func(v any) bool { return v != s.parent[s.Name] })
		s.set(other.Draw(s.t, "key"))
	}},

	// ygot accepts these, which is why the SDK does not leave them to it.
	{
		name: "a fraction for an integer", at: func(e *yang.Entry) bool { return isUint32(e) && len(e.Type.Range) == 1 },
		edit: func(s site) { s.set(json.Number(s.Type.Range[0].Min.String() + ".5")) },
		ygot: "Unmarshal drops the fraction",
	},
	{name: "a control character", at: isAnyText, edit: setTo("a\x01"), ygot: "it does not apply RFC 7950 §9.4"},
	{
		name: "the wrong module", at: func(e *yang.Entry) bool { return isUint(e) && !required(e) },
		edit: func(s site) { s.parent["other:"+s.Name] = s.parent[s.Name]; remove(s) },
		ygot: "Unmarshal ignores a name's module",
	},
	{
		name: "state", at: func(e *yang.Entry) bool { return e.Name == "config" },
		edit: func(s site) { s.parent["state"] = s.parent["config"] },
		ygot: "its structs hold configuration and state alike",
	},
	{name: "a mandatory leaf left out", at: func(e *yang.Entry) bool { return e.Mandatory.Value() }, edit: remove, ygot: "it does not check mandatory"},
	{
		name: "min-elements not reached", at: func(e *yang.Entry) bool { return e.IsLeafList() && required(e) }, edit: remove,
		ygot: "it does not count a leaf-list's values",
	},
	{
		name: "max-elements passed in a leaf-list", at: func(e *yang.Entry) bool { return hasMax(e) && e.IsLeafList() }, edit: fill(1),
		ygot: "it does not count a leaf-list's values",
	},
	{name: "a value given twice", at: (*yang.Entry).IsLeafList, edit: repeatFirst, ygot: "it does not compare a leaf-list's values"},
	{name: "an entry given twice", at: (*yang.Entry).IsList, edit: repeatFirst, ygot: "Unmarshal merges the entries"},

	// The SDK accepts more than RFC 7951 allows, on purpose.
	{
		name: "a number in quotes", at: isUint32, edit: func(s site) { s.set(s.Type.Range[0].Min.String()) },
		sdk: "YAML and the command line give every value as text",
	},
	{
		name: "a 64-bit number without quotes", at: ofKind(yang.Yuint64), edit: setTo(7),
		sdk: "gNMI's JSON encoding writes it so",
	},
	{name: "a decimal router ID", at: named("router-id"), edit: setTo("167772161"), sdk: "routers print both forms"},
	{name: "a key given only under config", at: isKey, edit: remove, sdk: "the key is copied from that leaf"},
	{
		name: "a key not repeated under config", at: isKey, edit: func(s site) { delete(s.parent["config"].(object), s.Name) },
		sdk: "the key is copied to that leaf, so that a path alone can make an entry",
	},

	// The SDK refuses more than the model does, on purpose.
	{name: "no address, but its characters", at: named("ip-address"), edit: setTo("1.2.3"), valid: true, sdk: "the pattern is loose, so addresses are parsed"},
	{
		name: "one address in two spellings", at: func(e *yang.Entry) bool { return named("ip-address")(e) && e.IsLeafList() },
		edit: func(s site) { s.parent[s.Name] = []any{"2001:db8::1", "2001:DB8:0::1"} }, valid: true,
		sdk: "addresses are compared in canonical form",
	},
	{name: "<hidden> with no secret stored", at: named("secret"), edit: setTo(schema.Hidden), valid: true, sdk: "it stands for the stored secret"},
	{
		name: "the key *", at: func(e *yang.Entry) bool { return isKey(e) && e.Name == "name" }, valid: true,
		edit: func(s site) { s.set("*"); s.parent["config"].(object)[s.Name] = "*" },
		sdk:  "a gNMI path could not name the entry",
	},
}

func TestTheSDKYgotAndYanglintAgreeOnThePluginsModels(t *testing.T) {
	checks(t, 8)
	models := []model{load(t, "yang", ospfgr.Schema), load(t, "yang", cmcast.Schema), load(t, "yang", fspc.Schema)}
	for _, m := range models {
		top := m.generated.RootSchema().Dir[m.Top.Name]
		for _, e := range edits {
			targets := slices.DeleteFunc(configNodes(top), func(n *yang.Entry) bool { return !e.at(n) })
			if len(targets) == 0 {
				continue // this model has no such node
			}
			t.Run(m.Top.Name+"/"+e.name, func(t *testing.T) {
				dir := t.TempDir()
				rapid.Check(t, func(t *rapid.T) {
					target := targets[rapid.IntRange(0, len(targets)-1).Draw(t, "target")]
					text := m.document(t, generator{target, e.edit}.object(t, top))
					expect := func(validator string, err error, divergence string) {
						if want := e.valid == (divergence == ""); want != (err == nil) {
							t.Errorf("at %s, %s says %v; want accepted: %v\n%s", target.Path(), validator, err, want, text)
						}
					}
					expect("yanglint", m.yanglint(t, dir, text), "")
					expect("ygot", m.ygot(text), e.ygot)
					refusal := m.sdk(text)
					expect("the SDK", refusal, e.sdk)
					if refusal != nil && !strings.HasPrefix(refusal.Error(), "/"+m.Top.Name) {
						t.Errorf("the refusal does not begin with a path: %v", refusal)
					}
				})
			})
		}
	}
}

// The plugins' models have no must, when, unique or choice, and leafrefs only as keys. The test model has them all.
// ygot checks few of them, so it may accept what the others refuse, but not the reverse.
func TestTheSDKAndYanglintAgreeOnConstraintsBetweenNodes(t *testing.T) {
	checks(t, 200)
	m, dir := load(t, "internal/testplugin", widget.Schema), t.TempDir()
	some := func(t *rapid.T, choices map[string][]any) object {
		o := object{}
		for _, name := range slices.Sorted(maps.Keys(choices)) {
			if rapid.IntRange(0, 3).Draw(t, "has "+name) == 3 {
				o[name] = rapid.SampledFrom(choices[name]).Draw(t, name)
			}
		}
		return o
	}
	verdicts := map[bool]int{}
	rapid.Check(t, func(t *rapid.T) {
		peers := []any{}
		for i := range rapid.IntRange(0, 3).Draw(t, "peers") {
			config := some(t, map[string][]any{"label": {"a", "b"}, "area": {"0.0.0.0", "0.0.0.1"}})
			config["address"], config["as"] = fmt.Sprint("192.0.2.", i), 1
			peers = append(peers, object{"address": config["address"], "config": config})
		}
		top := some(t, map[string][]any{"backup": {object{"targets": []any{"a"}}, object{}}})
		top["peers"], top["areas"] = object{"peer": peers}, object{"area": []any{object{"id": "0.0.0.0"}}}
		top["config"] = some(t, map[string][]any{
			"hello": {9, 39, 40}, "dead": {10, 11, 41}, "mode": {"fast", "slow"}, "burst": {1}, "enabled": {true, false}, "turbo": {true},
			"file": {"f"}, "server": {"192.0.2.9"}, "port": {81}, "favourite": {"192.0.2.0", "192.0.2.2"},
		})
		text := m.document(t, top)
		own, lint, generated := m.sdk(text), m.yanglint(t, dir, text), m.ygot(text)
		if (own == nil) != (lint == nil) || own == nil && generated != nil {
			t.Fatalf("%s\nthe SDK: %v\nyanglint: %v\nygot: %v", text, own, lint, generated)
		}
		verdicts[own == nil]++
	})
	if len(verdicts) < 2 {
		t.Errorf("every configuration had the same verdict: %v", verdicts)
	}
}
