package schema_test

import (
	"strings"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"

	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// compile compiles the test model after a change to its top container.
func compile(t *testing.T, change func(widget, config *yang.Entry)) (*schema.Model, error) {
	generated, err := model.Schema()
	if err != nil {
		t.Fatal(err)
	}
	widget := generated.RootSchema().Dir["widget"]
	change(widget, widget.Dir["config"])
	return schema.Compile(generated)
}

func statement(keyword, argument string) map[string][]any {
	return map[string][]any{keyword: {map[string]string{"Name": argument}}}
}

func TestAModelThatCannotBeEnforcedIsRefused(t *testing.T) {
	for want, change := range map[string]func(widget, config *yang.Entry){
		`/widget/config: XPath "helo < dead": "helo" selects nothing`: func(_, c *yang.Entry) { c.Extra = statement("must", "helo < dead") },
		"the function deref is unsupported":                           func(_, c *yang.Entry) { c.Dir["name"].Extra = statement("when", "deref(.)") },
		"/widget/config/name: the type bits is unsupported":           func(_, c *yang.Entry) { c.Dir["name"].Type.Kind = yang.Ybits },
		"its default":            func(_, c *yang.Entry) { c.Dir["hello"].Default = []string{"0"} },
		"leads back to itself":   func(_, c *yang.Entry) { c.Dir["favourite"].Type.Path = "../favourite" },
		"is not a leaf":          func(_, c *yang.Entry) { c.Dir["favourite"].Type.Path = "../../peers" },
		"a list needs a key":     func(w, _ *yang.Entry) { w.Dir["routes"].Dir["route"].Key = "" },
		"secret cannot be a key": func(w, _ *yang.Entry) { w.Dir["rules"].Dir["rule"].Dir["name"].Type.Name = "secret" },
	} {
		if _, err := compile(t, change); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestMandatoryAndDefaultChoices(t *testing.T) {
	for want, change := range map[string]func(choice *yang.Entry){
		"the choice source is mandatory; set one of file, port, server": func(c *yang.Entry) { c.Mandatory = yang.TSTrue },
		`"port":80`: func(c *yang.Entry) {
			c.Default, c.Dir["network"].Dir["server"].Mandatory = []string{"network"}, yang.TSFalse
		},
	} {
		compiled, err := compile(t, func(_, config *yang.Entry) { change(config.Dir["source"]) })
		if err != nil {
			t.Fatal(err)
		}
		m := tree.Model{Model: compiled}
		config, err := m.Complete(nil)
		got := string(m.JSON(m.Root, config.Effective, tree.Plain))
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
