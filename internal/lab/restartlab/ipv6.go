package restartlab

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/pillion-net/pillion/internal/lab"
)

// IPv6 returns the lab's twin of an IPv4 address or prefix: 10.1.0.2/24 has 2001:db8:10:100::2/64.
func IPv6(ipv4 string) string {
	text, bits, isPrefix := strings.Cut(ipv4, "/")
	b := netip.MustParseAddr(text).As4()
	address := netip.MustParseAddr(fmt.Sprintf("2001:db8:%d:%x%02x::%x", b[0], b[1], b[2], b[3])).String()
	if !isPrefix {
		return address
	}
	return address + map[string]string{"24": "/64", "32": "/128"}[bits]
}

// addIPv6 gives each address, and each route that is not a router's, its twin.
func addIPv6(t *lab.Topology, o Options) {
	for at := range t.Links {
		for _, port := range []*lab.Port{&t.Links[at].A, &t.Links[at].B} {
			if len(port.Addresses) == 1 && strings.HasSuffix(port.Addresses[0], "/24") {
				port.Addresses = append(port.Addresses, IPv6(port.Addresses[0]))
			}
		}
	}
	for node, lines := range map[string][]string{
		"h1": {"ip route replace default via " + IPv6("10.1.0.1")},
		"h2": {"ip route replace default via " + IPv6("10.3.0.1"), "ip route add local 2001:db8:172::/48 dev lo"},
		"h3": {"ip route replace default via " + IPv6("10.2.0.1"), "ip route add local " + IPv6(StaticPrefix) + " dev lo"},
		"r3": {fmt.Sprintf(`n=0; while [ $n -lt %d ]; do printf 'route add 2001:db8:172:%%x::%%x/128 via %s\n' $((4096 + n / 256)) $((n %% 256)); n=$((n + 1)); done | ip -batch -`,
			o.Externals, IPv6("10.3.0.2"))},
	} {
		Spec(t, node).Setup = append(Spec(t, node).Setup, lines...)
	}
}

// OSPFv3 takes these of OSPFv2's lines as they are. Where it lacks a network type, the link is a broadcast one.
var (
	sharedInterfaceLine = regexp.MustCompile(`^ ip ospf ((hello|dead)-interval \d+|priority \d+|cost \d+|passive|area \S+|network point-to-point|bfd.*)$`)
	sharedRouterLine    = regexp.MustCompile(`^(redistribute|graceful-restart|area \d+ (stub|nssa))`)
)

var ospfv3Authentication = map[string]string{
	" ip ospf authentication message-digest": "authentication key-id 7 hash-algo hmac-sha-256 key a-lab-secret",
	" ip ospf authentication key-chain lab":  "authentication keychain lab",
}

// ospfv3 returns the twin of the router's OSPFv2 configuration, in the order in which FRR saves it.
func (r *router) ospfv3() (conf []string) {
	for _, line := range r.lines {
		switch words := strings.Fields(line); {
		case words[0] == "interface":
			conf = append(conf, line)
		case line == "exit" && len(conf) > 0:
			conf = append(conf, line)
		case sharedInterfaceLine.MatchString(line):
			conf = append(conf, " ipv6 ospf6"+strings.TrimPrefix(line, " ip ospf"))
		case ospfv3Authentication[line] != "":
			conf = append(conf, " ipv6 ospf6 "+ospfv3Authentication[line])
		}
	}
	conf = append(conf, "router ospf6", " ospf6 router-id "+r.id, " log-adjacency-changes detail")
	for _, line := range r.ospf {
		if sharedRouterLine.MatchString(line) {
			conf = append(conf, " "+line)
		}
	}
	return append(conf, "exit")
}
