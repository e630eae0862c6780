package cmcast_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// With no host agent the plugin takes configuration, opens nothing, and says
// why. Each bad setting is refused in words, and leaves the rest as it was.
func TestConfiguration(t *testing.T) {
	t.Parallel()
	r := &router{TB: t, dir: daemontest.Dir(t)}
	r.start()
	r.says("get /cmcast/config/port", "1179")
	r.says("status", "not enabled")
	if out, code := r.try("set", "/cmcast/config/enabled", "true"); code == 0 || !strings.Contains(out, "/cmcast/config/role") {
		t.Errorf("enabled with no role: %s", out)
	}

	const red, peer = "/cmcast/vrfs/vrf[name=red]", "/cmcast/vrfs/vrf[name=red]/peers/peer[address=10.0.0.2]/config"
	r.run("set", "/cmcast/config", `{"enabled": true, "role": "pe", "as": 65000, "router-id": "192.0.2.1"}`,
		red+"/config", `{"name": "red", "id": 1, "import-targets": ["65000:1"]}`,
		peer, `{"address": "10.0.0.2", "peer-as": 65001, "interface": "eth1", "password": "hush-hush"}`)
	r.says("cmcast peers", "red 10.0.0.2 65001 eth1 idle", "the host agent has not been reached")
	before := r.run("get", "/cmcast/vrfs/vrf[name=*]/config")

	edge := func(vrf, address, link string) []string {
		return []string{fmt.Sprintf("%s/peers/peer[address=%s]/config", vrf, address), fmt.Sprintf(`{"address": %q, "peer-as": 1, "interface": %q}`, address, link)}
	}
	blue := func(rest string) []string {
		return []string{"/cmcast/vrfs/vrf[name=blue]/config", `{"name": "blue"` + rest + "}"}
	}
	var tooMany []string
	for n := range 32 {
		tooMany = append(tooMany, edge(red, fmt.Sprintf("10.1.%d.2", n), fmt.Sprint("ce", n))...)
	}
	// list returns n items, each made by putting two bytes of its number into a format.
	list := func(n int, format string) string {
		items := make([]string, n)
		for i := range items {
			items[i] = fmt.Sprintf(format, i>>8, byte(i))
		}
		return "[" + strings.Join(items, ",") + "]"
	}
	long := strings.Repeat("hush-", 17)
	for want, set := range map[string][]string{
		"only 32 multicast interfaces": tooMany,
		"at most 1024":                 {"/cmcast/core-peers", `{"core-peer": ` + list(1025, `{"address": "10.9.%[1]d.%[2]d", "config": {"address": "10.9.%[1]d.%[2]d"}}`) + "}"},
		"vrf: it has 1026 elements":    {"/cmcast/vrfs", `{"vrf": ` + list(1025, `{"name": "v%[1]d-%[2]d", "config": {"name": "v%[1]d-%[2]d"}}`) + "}"},
		"peer: it has 66 elements":     {red + "/peers", `{"peer": ` + list(65, `{"address": "10.9.%[1]d.%[2]d", "config": {"address": "10.9.%[1]d.%[2]d", "peer-as": 1, "interface": "e%[2]d"}}`) + "}"},
		"at most 256":                  {red + "/upstreams", `{"upstream": ` + list(257, `{"prefix": "10.%[1]d.%[2]d.0/24", "config": {"prefix": "10.%[1]d.%[2]d.0/24", "neighbor": "10.0.0.2"}}`) + "}"},
		"at most 64":                   {red + "/config/import-targets", list(65, `"1%d:%d"`)},
		"at most 16":                   {peer + "/next-hops", list(17, `"10.9.%d.%d"`)},
		"point-to-point":               edge(red, "10.0.0.3", "eth1"),
		"is link-local":                edge(red, "fe80::1", "eth2"),
		"not a unicast address":        edge(red, "232.0.0.1", "eth2"),
		"from 1 to 65535":              blue(`, "import-targets": ["65000:2"]`),
		"the VPN's route target":       blue(`, "id": 2`),
		"has the id 1 too":             blue(`, "id": 1, "import-targets": ["65000:2"]`),
		"has 192.0.2.1:1 too":          blue(`, "id": 2, "import-targets": ["65000:2"], "route-distinguisher": "192.0.2.1:1"`),
		"(extranet) is not supported":  blue(`, "id": 2, "import-targets": ["65000:1"]`),
		"the number is at most 65535":  blue(`, "id": 2, "import-targets": ["70000:70000"]`),
		"at most 80 bytes":             {peer + "/password", long},
		"same IP version":              {peer + "/local-address", "2001:db8::1"},
		"this is for a CE":             {peer + "/next-hops", `["10.0.0.9"]`},
		"this is for a PE":             {"/cmcast/config/role", "ce"},
		"has only core peers":          {"/cmcast/config/role", "reflector"},
		"this is for a reflector":      {"/cmcast/config/cluster-id", "192.0.2.9"},
		"at which listen-port is":      {"/cmcast/core-peers/core-peer[address=2001:db8::1]/config", `{"address": "2001:db8::1", "listen-port": 179}`},
		"241":                          {"/cmcast/config/safi", "5"},
		"an address that other PEs":    {"/cmcast/config/router-id", "127.0.0.1"},
		"the groups must be multicast": {red + "/rendezvous-points/rendezvous-point[groups=10.0.0.0/8]/config", `{"groups": "10.0.0.0/8", "address": "10.0.0.1"}`},
	} {
		if out, code := r.try(append([]string{"set"}, set...)...); code == 0 || !strings.Contains(out, want) || strings.Contains(out, "hush-") {
			t.Errorf("want a refusal with %q, got exit %d: %s", want, code, out)
		}
	}
	if after := r.run("get", "/cmcast/vrfs/vrf[name=*]/config"); after != before {
		t.Errorf("the configuration changed to %s", after)
	}
	if all := r.run("get", "/cmcast") + r.run("--json", "cmcast", "peers") + r.daemon.Logs.String(); strings.Contains(all, "hush-") {
		t.Errorf("a password shows in:\n%s", all)
	}
}
