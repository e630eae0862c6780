package coverage

import (
	"regexp"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
)

// This file sorts FRR's configuration lines, written as frrconf.Line.String
// does. A line is inert, or of a feature that is not covered, or covered; the
// first of these that matches decides. Any other line is not recognised.
//
// A line joins covered together with a feature of the configuration generator
// (internal/lab/restartlab), which shows that it loses nothing.

const (
	inInterface = `interface \S+ > `
	inOSPF      = `router ospf(?: vrf \S+)? > `
	inAnyVRF    = `(?:vrf \S+ > )?`
)

// oneOf matches a line that begins with the whole words of any of the patterns.
func oneOf(patterns ...string) *regexp.Regexp {
	return regexp.MustCompile(`^(?:` + strings.Join(patterns, "|") + `)(?: |$)`)
}

// inert lines have no bearing on forwarding through a restart, even if they are not saved.
var inert = oneOf(
	`(?:no )?(?:frr|hostname|domainname|log|debug|service|password|enable password|banner|agentx|line vty|terminal|allow-reserved-ranges|watchfrr|username)`,
	`(?:no )?zebra (?:nexthop|nexthop-group|dplane|zapi-packets|work-queue|kernel|route-map|protodown)`,
	`(?:no )?ip(?:v6)? forwarding`, // nextStartGaps compares these with the kernel.
	`(?:interface|vrf) \S+$`,
	inInterface+`(?:description|ip ospf graceful-restart|ipv6 nd suppress-ra)`,
	// Pillion enters these itself.
	inOSPF+`(?:no )?graceful-restart`,
	inOSPF+`(?:no )?(?:log-adjacency-changes|ospf send-extra-data|socket buffer)`,
	`(?:ip |ipv6 )?(?:prefix|access)-list \S+ (?:description|remark)`, `route-map [^>]+> description`,
	// Daemons print these with nothing configured, or they do nothing until something refers to them.
	`segment-routing(?: > traffic-eng)?$`, `router pim6?(?: > no autorp discovery)?$`, `bgp \S+-list`, `bgp as-path`,
	`bfd$`, `bfd > (?:no )?(?:profile|detect-multiplier|receive-interval|transmit-interval|echo\S*|passive-mode|minimum-ttl|shutdown|label|log-session-changes)`,
)

// covered lines hold through a restart, provided that they are saved.
var covered = oneOf(
	`router ospf(?: vrf \S+)?$`,
	inOSPF+`(?:ospf (?:router-id|abr-type|write-multiplier)|capability opaque|network|neighbor|passive-interface default|compatible|`+
		`auto-cost|maximum-paths|distance|default-metric|default-information|distribute-list|redistribute|refresh timer|`+
		`timers (?:throttle (?:spf|lsa)|lsa)|max-metric router-lsa administrative|(?:no )?proactive-arp|`+
		`summary-address|aggregation timer|`+
		`area \S+ (?:stub|nssa|range|default-cost|authentication|filter-list|export-list|import-list|virtual-link|shortcut))`,
	inInterface+`(?:no )?ip ospf passive`,
	inInterface+`ip ospf (?:area|network|cost|priority|hello-interval|dead-interval|retransmit-interval|retransmit-window|transmit-delay|`+
		`authentication|authentication-key|message-digest-key|mtu-ignore|prefix-suppression)`,
	inInterface+`(?:ip(?:v6)? address|bandwidth|(?:no )?(?:shutdown|link-detect|multicast))`,
	// link-params, and what is in it.
	inInterface+`(?:link-params|enable|metric|(?:max|max-rsv|unrsv|res|ava|use)-bw|admin-grp|delay|delay-variation|packet-loss|neighbor)`,
	inAnyVRF+`(?:ip(?:v6)? (?:route|router-id|protocol|nht)|no ip(?:v6)? nht)`,
	policy,
)

// policy lines define what other lines refer to by name.
const policy = `(?:route-map|key chain|(?:ip |ipv6 )?(?:prefix|access)-list)`

// The daemons that the agent knows, beside those in package frr.
const (
	bfdd   frr.Name = "bfdd"
	bgpd   frr.Name = "bgpd"
	ospf6d frr.Name = "ospf6d"
)

// A feature is one that a restart does not keep.
type feature struct {
	// daemons carry it out. With none of them running, its lines do nothing.
	daemons                  []frr.Name
	lines                    *regexp.Regexp
	problem, traffic, remedy string
	faults                   []hostv1.Fault
}

// protocol describes a routing protocol whose neighbours would see the restart.
func protocol(name string, daemon frr.Name, patterns ...string) *feature {
	return &feature{
		daemons: []frr.Name{daemon}, lines: oneOf(patterns...), faults: allDaemons,
		problem: name + " runs, and Pillion restarts only OSPFv2 gracefully", traffic: "what " + name + " routes, to and through this router",
		remedy: drainRemedy,
	}
}

var (
	bgp = &feature{
		daemons: []frr.Name{bgpd}, lines: oneOf(`router bgp`, `bgp`, `rpki`, inInterface+`mpls bgp`), faults: allDaemons,
		problem: "BGP has peers, and Pillion does not check that its own graceful restart would hold",
		traffic: "what BGP routes, to and through this router", remedy: drainRemedy,
	}
	fpm = &feature{
		daemons: []frr.Name{frr.Zebra}, lines: oneOf(`(?:no )?fpm`), faults: allDaemons,
		problem: "zebra feeds a forwarding plane through the FPM, which keeps a route only while zebra runs and sees its shadow",
		traffic: "what that forwarding plane carries", remedy: drainRemedy,
	}
)

var features = []*feature{
	{
		daemons: []frr.Name{bfdd}, lines: oneOf(inInterface + `ip ospf bfd`), faults: anyFault,
		problem: "OSPF uses BFD, whose sessions go down with ospfd and take the adjacencies with them, even at a helper",
		traffic: "all that crosses those interfaces",
		remedy:  "enter `no ip ospf bfd` on both ends of each link; or, before a planned restart, move the traffic off this router",
	},
	{
		daemons: []frr.Name{bfdd}, lines: oneOf(`bfd > peer`, inAnyVRF+`ip(?:v6)? route .* bfd`), faults: allDaemons,
		problem: "BFD sessions go down with bfdd", traffic: "what their peers route through this router", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Ospfd}, lines: oneOf(inOSPF + `max-metric router-lsa on-shutdown`), faults: anyFault,
		problem: "ospfd changes its router-LSA when it is told to stop, and stops only later",
		traffic: "all that OSPF routes through this router, in a planned restart",
		remedy:  "vtysh -c configure -c 'router ospf' -c 'no max-metric router-lsa on-shutdown' -c end -c write",
	},
	{
		daemons: []frr.Name{frr.Ospfd}, lines: oneOf(inOSPF + `max-metric router-lsa on-startup`), faults: anyFault,
		problem: "a new ospfd announces other metrics, which a helper that is still in Loading takes for a change of topology",
		traffic: "all that crosses that adjacency, for about 5 s",
		remedy:  "vtysh -c configure -c 'router ospf' -c 'no max-metric router-lsa on-startup' -c end -c write",
	},
	{
		daemons: []frr.Name{frr.Ospfd}, lines: oneOf(inOSPF + `timers throttle spf (?:\d+ )?(?:[5-9]\d{3}|\d{5,}) \d+`), faults: anyFault,
		problem: "a new ospfd may wait longer to calculate its routes than Pillion keeps their shadows",
		traffic: allTraffic,
		remedy:  "vtysh -c configure -c 'router ospf' -c 'timers throttle spf 200 1000 10000' -c end -c write",
	},
	{
		daemons: []frr.Name{frr.Ospfd}, lines: oneOf(inOSPF + `(?:mpls-te|router-info|pce)`), faults: anyFault,
		problem: "ospfd originates opaque LSAs, and replaces them in the midst of a helper's database exchange, which now and then resets it",
		traffic: "all that crosses that adjacency, for about 5 s",
		remedy:  "enter `no mpls-te` and `no router-info` under `router ospf`, if nothing needs them",
	},
	{
		daemons: []frr.Name{frr.Ospfd}, faults: anyFault,
		lines:   oneOf(inOSPF+`(?:segment-routing|fast-reroute|mpls ldp-sync)`, inInterface+`(?:no )?ip ospf mpls`),
		problem: "OSPF supplies MPLS labels, which have no shadow", traffic: "labelled packets", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Zebra}, faults: allDaemons,
		lines: oneOf(`mpls`, `l2vpn`, `pseudowire`, `segment-routing`, inInterface+`mpls (?:enable|disable)`,
			inAnyVRF+`ip(?:v6)? route .* (?:label|segments|color)`),
		problem: "MPLS or segment routing is configured, whose state goes with zebra", traffic: "labelled packets", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Zebra}, lines: oneOf(`vrf \S+ > vni`, `vni`, `evpn`, inInterface+`evpn`), faults: allDaemons,
		problem: "EVPN is configured, whose MAC and neighbour entries go with zebra", traffic: "the overlay's", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Zebra}, lines: oneOf(inInterface + `no ipv6 nd suppress-ra`), faults: allDaemons,
		problem: "zebra sends router advertisements, and withdraws itself as a router when it stops",
		traffic: "IPv6 from the hosts on those links", remedy: "leave router advertisements to another program, such as radvd",
	},
	{
		daemons: []frr.Name{"pbrd"}, lines: oneOf(`pbr`, `pbr-map`, `nexthop-group`, inInterface+`pbr-policy`), faults: allDaemons,
		problem: "policy routing is configured, whose rules go with zebra", traffic: "what the rules match", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{"pimd", "pim6d"}, faults: anyFault,
		lines:   oneOf(`router pim6?`, `(?:\S+ \S+ > )?(?:no )?ip(?:v6)? (?:pim|igmp|mld|msdp|mroute|multicast|ssmpingd)`),
		problem: "multicast routing is configured, whose trees follow the unicast routes and go with their daemon",
		traffic: "multicast", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{"vrrpd"}, lines: oneOf(`vrrp`, inInterface+`(?:no )?vrrp`), faults: allDaemons,
		problem: "VRRP is configured, and gives up its addresses when vrrpd stops", traffic: "what is sent to the virtual addresses",
		remedy: "lower this router's VRRP priority before you restart FRR",
	},
	bgp,
	fpm,
	protocol("OSPFv3", ospf6d, `router ospf6`, inInterface+`ipv6 ospf6`),
	protocol("IS-IS", "isisd", `router isis`, inInterface+`(?:no )?(?:ip(?:v6)? router isis|isis)`),
	protocol("OpenFabric", "fabricd", `router openfabric`, inInterface+`(?:ip(?:v6)? router )?openfabric`),
	protocol("RIP", "ripd", `router rip`, inInterface+`(?:no )?ip rip`),
	protocol("RIPng", "ripngd", `router ripng`, inInterface+`(?:no )?ipv6 ripng`),
	protocol("EIGRP", "eigrpd", `router eigrp`, inInterface+`(?:ip \S+ eigrp|eigrp)`),
	protocol("Babel", "babeld", `router babel`, inInterface+`(?:no )?babel`),
	protocol("NHRP", "nhrpd", `nhrp`, inInterface+`(?:ip(?:v6)? nhrp|tunnel)`),
}

// silentRA matches the settings of router advertisements, which do nothing while those are suppressed.
var silentRA = oneOf(inInterface + `(?:no )?ipv6 nd`)

// plainDaemons do nothing but what their configuration says, as do those of the features.
var plainDaemons = []frr.Name{frr.Zebra, frr.Staticd, frr.Ospfd, "mgmtd", "watchfrr", "ldpd", "pathd"}
