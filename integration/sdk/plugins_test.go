//go:build integration

package sdk_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/pillion-net/pillion/internal/endpoint"
)

const secret = "hush-hush"

// configs sets every secret that each plugin's model has.
var configs = map[string]string{
	"ospfgr": `ospfgr:
  config: {enabled: true, helper-never: [167772161]}
`,
	"cmcast": `cmcast:
  config: {enabled: true, role: pe, as: 65000, router-id: 167772161}
  core-peers:
    core-peer:
      - config: {address: "2001:DB8::2", password: ` + secret + `}
  vrfs:
    vrf:
      - config: {name: red, id: 1, import-targets: ["65000:1"]}
        peers:
          peer:
            - config: {address: 10.0.0.2, peer-as: 65001, interface: eth1, password: ` + secret + `}
`,
	"fspc": `fspc:
  config: {enabled: true, domain: as65001}
  peers:
    peer:
      - config: {address: "2001:DB8::2", domain: as65002, md5-key: ` + secret + `}
  clients:
    client:
      - config: {prefix: 10.0.0.0/8, md5-key: ` + secret + `}
`,
}

// Each plugin runs with no host agent, in a network namespace that has no link.
func TestEachPluginIsManagedAlike(t *testing.T) {
	for name, config := range configs {
		t.Run(name, func(t *testing.T) {
			r := newRouter(t)
			r.run(0, r.command("pillion-"+name, "--version"), "pillion-"+name+" ")
			plugin := r.start(name, "--log-level", "debug")
			r.run(0, r.pillion("get", "/"+name+"/config/enabled"), "false")
			r.run(1, r.pillion("set", "/"+name+"/state/enabled", "true"), "read-only")
			watch := r.spawn(r.pillion("watch", "/"+name))
			watch.Wait(t, "/"+name+"/config/enabled  false")

			withInput := func(input string, args ...string) string {
				cmd := r.pillion(args...)
				cmd.Stdin = strings.NewReader(input)
				return r.run(0, cmd)
			}
			shown := []string{withInput(config, "config", "apply", "-")}
			watch.Wait(t, "/"+name+"/state/enabled  true")
			for _, args := range [][]string{{"get", "/" + name}, {"get", "/" + name, "--json"}, {"status", "--json"}, {"metrics", name}, {"config", "show", "--defaults"}} {
				shown = append(shown, r.run(0, r.pillion(args...)))
			}
			r.validate(name, gnmi.GetRequest_CONFIG, "config")
			r.validate(name, gnmi.GetRequest_ALL, "data")

			// After a crash the configuration is the same, and what show prints keeps the secrets.
			plugin.stop(syscall.SIGKILL)
			again := r.start(name, "--log-level", "debug")
			withInput(r.run(0, r.pillion("config", "show")), "config", "apply", "-")
			withInput(config, "config", "diff", "--exit-code", "-")
			if code := again.stop(syscall.SIGTERM); code != 0 {
				t.Errorf("it exited %d", code)
			}
			for _, text := range append(shown, watch.String(), plugin.String(), again.String()) {
				if strings.Contains(text, secret) || strings.Contains(text, "cannot publish") {
					t.Errorf("the secret, or state that does not fit the model, is in:\n%s", text)
				}
			}
		})
	}
}

// validate has yanglint, which shares no code with the SDK, check what a Get returns against the model.
func (r router) validate(plugin string, kind gnmi.GetRequest_DataType, yanglintType string) {
	r.t.Helper()
	conn, err := endpoint.Dial(r.dir, plugin)
	if err != nil {
		r.t.Fatal(err)
	}
	defer conn.Close()
	resp, err := gnmi.NewGNMIClient(conn).Get(r.t.Context(), &gnmi.GetRequest{Type: kind, Encoding: gnmi.Encoding_JSON_IETF})
	if err != nil {
		r.t.Fatal(err)
	}
	models, err := filepath.Abs("../../yang")
	if err == nil {
		err = os.WriteFile(filepath.Join(r.dir, "got.json"), resp.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonIetfVal(), 0o600)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	r.run(0, r.command("yanglint", "-p", models, "-t", yanglintType, filepath.Join(models, "pillion-"+plugin+".yang"), "got.json"))
}
