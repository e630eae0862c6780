package commands

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/testplugin"
)

const sample = `widget:
  config:
    hello: 5
    password: 007
    router-id: 167772161
  areas:
    area:
      - id: 0
  rules:
    rule: [{name: z}, {name: a}]
  peers:
`

const sampleChanges = `
+ /widget/areas/area[id=0.0.0.0]  {"id":"0.0.0.0"}
~ /widget/config/hello            10 -> 5
- /widget/config/name             "old"
+ /widget/config/password         "<hidden>"
+ /widget/config/router-id        "10.0.0.1"
+ /widget/rules/rule[name=a]      {"name":"a"}
+ /widget/rules/rule[name=z]      {"name":"z"}
`

func TestDiffApplyShow(t *testing.T) {
	both(t, func(t *testing.T, sh shell, w *testplugin.Widget) {
		sh.prints("widget: {}\n", "config", "show")
		sh.run(0, "set", "/widget/config/name", "old")
		path := file(t, "r1.yaml", sample)
		sh.prints(sampleChanges+"7 changes, not applied.\n", "config", "diff", path)
		sh.prints(sampleChanges+"7 changes, not applied.\n", "config", "apply", "--dry-run", path)
		sh.run(cli.ExitDiffers, "config", "diff", "--exit-code", path)
		if len(w.Applied()) != 2 {
			t.Error("a dry run reached the plugin's apply")
		}
		sh.prints(sampleChanges+"Applied 7 changes.\n", "config", "apply", path)

		windows, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(sample, "\n", "\r\n"))
		sh.prints("No changes.\n", "config", "diff", "--exit-code", file(t, "r1.yaml", windows))
		sh.says(0, `~ /widget/rules/rule  [{"name":"z"},{"name":"a"}] -> [{"name":"a"},{"name":"z"}]`,
			"config", "diff", file(t, "r1.yaml", strings.NewReplacer("name: z", "name: a", "name: a", "name: z").Replace(sample)))

		// Whatever show prints applies again, and keeps the password that it hides.
		for _, flag := range []string{"--json", "widget", "--defaults"} {
			shown := sh.run(0, "config", "show", flag)
			if strings.Contains(shown, "007") || strings.Contains(shown, "dead") != (flag == "--defaults") {
				t.Errorf("show %s printed %s", flag, shown)
			}
			sh.prints(`{"applied":true,"changes":[]}`+"\n", "config", "apply", "--json", file(t, "shown", shown))
		}
		sh.prints(`{"applied":true,"changes":[{"path":"/widget/config/dead","before":40,"after":9}]}`+"\n",
			"config", "apply", "--merge", "--json", file(t, "more.json", `{"widget": {"config": {"dead": 9}}}`))
		if applied := w.Applied(); applied[len(applied)-1].Config.GetPassword() != "007" {
			t.Errorf("the password is %q", applied[len(applied)-1].Config.GetPassword())
		}
	})
}

func TestABadFileGivesThePlaceAndChangesNothing(t *testing.T) {
	w := testplugin.Start(t)
	sh := local(t, w.Dir)
	const peers = "widget:\n  peers:\n    peer:\n    - address: 10.0.0.1\n      config: {as: 1}\n"
	for content, want := range map[string]string{
		"widget:\n  config:\n    helo: 1":            `f:3:5: /widget/config: "helo" is unknown here`,
		"{\"widget\": {\"config\":\n {\"mode\":1}}}": "f:2:3: /widget/config/mode: the number 1 is not allowed; expected one of off, slow, fast",
		"widget:\n  config:\n    hello:":             "f:3:5: /widget/config/hello: expected an integer",
		"widget:\n  config:\n    dead: 1":            "f:2:3: /widget/config: hello must be less than dead",
		"widget:\n  config:\n    note: refuse me":    "f:3:5: /widget/config/note: any note but this one",
		peers + "    - address: 10.0.0.300":          `f:6:7: /widget/peers/peer: key address: "10.0.0.300" is not allowed`,
		peers + "    - address: 10.0.0.10":           "f:6:7: /widget/peers/peer[address=10.0.0.10]/config/as: it is mandatory",
		peers + "ospf: {}":                           `f:6:1: "ospf" is not a plugin here`,
		peers + "test-widget:widget: {}":             "f:6:1: widget is given twice",
		"- widget":                                   "f:1:1: expected a section for one or more of",
		"":                                           "f: it is empty",
	} {
		sh.says(cli.ExitFailed, want, "config", "apply", file(t, "f", content))
	}
	sh.says(cli.ExitUnreachable, "pillion-fspc is not running", "config", "apply", file(t, "f", peers+"fspc: {}"))
	sh.says(cli.ExitFailed, "no such file", "config", "apply", "absent.yaml")
	sh.prints("widget: {}\n", "config", "show")
}

func TestAReadOnlyClientCannotTestAGuessAtASecret(t *testing.T) {
	_, as := remoteWidget(t, daemontest.Dir(t))
	path := file(t, "f", sample)
	as("admin").run(0, "config", "apply", path)
	as("monitor").says(cli.ExitFailed, "f:4:5: /widget/config/password: a read-only client cannot compare a secret", "config", "diff", path)
	as("monitor").prints("No changes.\n", "config", "diff", file(t, "f", strings.Replace(sample, "007", "<hidden>", 1)))
}
