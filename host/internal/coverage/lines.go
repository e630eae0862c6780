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
	inOSPF6     = `router ospf6 > `
	inBGP       = `router bgp [^>]+> `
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
	inInterface+`(?:description|ip(?:v6)? ospf6? graceful-restart|ipv6 nd suppress-ra)`,
	// Pillion enters these itself.
	inOSPF+`(?:no )?graceful-restart`, inOSPF6+`(?:no )?(?:graceful-restart|log-adjacency-changes|ospf6 send-extra-data)`,
	inOSPF+`(?:no )?(?:log-adjacency-changes|ospf send-extra-data|socket buffer)`,
	`(?:ip |ipv6 )?(?:prefix|access)-list \S+ (?:description|remark)`, `route-map [^>]+> description`,
	// Daemons print these with nothing configured, or they do nothing until something refers to them.
	`segment-routing(?: > traffic-eng)?$`, `router pim6?(?: > no autorp discovery)?$`, `bgp \S+-list`, `bgp as-path`,
	`bfd$`, `bfd > (?:no )?(?:profile|detect-multiplier|receive-interval|transmit-interval|echo\S*|passive-mode|minimum-ttl|shutdown|label|log-session-changes|authentication)`,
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
		`authentication|authentication-key|message-digest-key|mtu-ignore|prefix-suppression|bfd)`,
	`router ospf6$`,
	inOSPF6+`(?:ospf6 router-id|auto-cost|maximum-paths|distance|default-information|redistribute|write-multiplier|`+
		`timers (?:throttle spf|lsa)|stub-router administrative|area \S+ stub)`,
	inInterface+`ipv6 ospf6 (?:area|network (?:broadcast|point-to-point)|cost|priority|hello-interval|dead-interval|retransmit-interval|`+
		`transmit-delay|passive|mtu-ignore|ifmtu|instance-id|authentication|bfd)`,
	`bfd > peer`,
	// bgpGaps judges these and the rest of BGP's lines.
	`router bgp [^>]+$`,
	inBGP+`(?:network|aggregate-address|redistribute|update-delay|bgp (?:router-id|graceful-restart(?:$| preserve-fw-state))|`+
		`neighbor \S+ (?:interface|remote-as|peer-group|update-source|bfd|shutdown|next-hop-self|default-originate|graceful-restart))`,
	`bgp (?:update-delay|graceful-restart)`,
	inInterface+`(?:ip(?:v6)? address|bandwidth|(?:no )?(?:shutdown|link-detect|multicast))`,
	// link-params, and what is in it.
	inInterface+`(?:link-params|enable|metric|(?:max|max-rsv|unrsv|res|ava|use)-bw|admin-grp|delay|delay-variation|packet-loss|neighbor)`,
	inAnyVRF+`(?:ip(?:v6)? (?:route|router-id|protocol|nht)|no ip(?:v6)? nht)`,
	policy,
)

// policy lines define what other lines refer to by name.
const policy = `(?:route-map|key chain|(?:ip |ipv6 )?(?:prefix|access)-list)`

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
		problem: name + " runs, and Pillion restarts only OSPF gracefully", traffic: "what " + name + " routes, to and through this router",
		remedy: drainRemedy,
	}
}

var fpm = &feature{
	daemons: []frr.Name{frr.Zebra}, lines: oneOf(`(?:no )?fpm`), faults: allDaemons,
	problem: "zebra feeds a forwarding plane through the FPM, which keeps a route only while zebra runs and sees its shadow",
	traffic: "what that forwarding plane carries", remedy: drainRemedy,
}

var features = []*feature{
	{
		daemons: []frr.Name{frr.Bfdd}, lines: oneOf(inAnyVRF+`ip(?:v6)? route .* bfd`, inBGP+`neighbor \S+ bfd strict`), faults: allDaemons,
		problem: "a route or a BGP session waits for BFD, and a new bfdd reports each session as Down at first", traffic: "what it routes", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Bgpd}, lines: oneOf(`rpki`, inBGP+`bgp listen range`), faults: allDaemons,
		problem: "the next bgpd would not wait for its dynamic peers or its RPKI cache before it announces its routes", traffic: bgpTraffic, remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Bgpd}, faults: allDaemons,
		lines:   oneOf(inBGP+`(?:address-family (?:l2vpn|\S+ (?:vpn|labeled-unicast|flowspec|multicast))|import|export|rd|rt|label|sid|vni|advertise\S*)`, inInterface+`mpls bgp`),
		problem: "BGP carries more than IPv4 and IPv6 unicast, or leaks routes between VRFs", traffic: "what that routes", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Ospf6d}, lines: oneOf(`router ospf6 vrf`), faults: anyFault,
		problem: "Pillion restarts OSPFv3 gracefully only in the default VRF", traffic: "what OSPFv3 routes in that VRF", remedy: drainRemedy,
	},
	{
		daemons: []frr.Name{frr.Ospf6d}, lines: oneOf(inOSPF6 + `area \S+ nssa`), faults: anyFault,
		problem: "a new ospf6d flushes its NSSA-LSAs after its restart, and originates them again", traffic: "IPv6 that follows those LSAs, for about 1 s",
		remedy: "make it a normal area, or " + drainRemedy,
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
		daemons: []frr.Name{frr.Ospfd, frr.Ospf6d}, faults: anyFault,
		lines:   oneOf(`router ospf[^>]*> timers throttle spf (?:\d+ )?(?:[5-9]\d{3}|\d{5,}) \d+`),
		problem: "a new OSPF daemon may wait longer to calculate its routes than Pillion keeps their shadows",
		traffic: allTraffic,
		remedy:  "enter `timers throttle spf 200 1000 10000` there, and save",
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
	fpm,
	protocol("IS-IS", "isisd", `router isis`, inInterface+`(?:no )?(?:ip(?:v6)? router isis|isis)`),
	protocol("OpenFabric", "fabricd", `router openfabric`, inInterface+`(?:ip(?:v6)? router )?openfabric`),
	protocol("RIP", "ripd", `router rip`, inInterface+`(?:no )?ip rip`),
	protocol("RIPng", "ripngd", `router ripng`, inInterface+`(?:no )?ipv6 ripng`),
	protocol("EIGRP", "eigrpd", `router eigrp`, inInterface+`(?:ip \S+ eigrp|eigrp)`),
	protocol("Babel", "babeld", `router babel`, inInterface+`(?:no )?babel`),
	protocol("NHRP", "nhrpd", `nhrp`, inInterface+`(?:ip(?:v6)? nhrp|tunnel)`),
}

// harmless lines hold through a restart, and have too many spellings and defaults to be compared with the saved ones.
var harmless = oneOf(
	// These do nothing while router advertisements are suppressed.
	inInterface+`(?:no )?ipv6 nd`,
	inBGP+`(?:no )?(?:neighbor|address-family ipv[46] unicast|timers|maximum-paths|distance|table-map|coalesce-time|(?:read|write)-quanta|`+
		`bgp (?:log-neighbor-changes|default|ebgp-requires-policy|network import-check|bestpath|always-compare-med|deterministic-med|cluster-id|`+
		`client-to-client|confederation|graceful-restart\S*|long-lived-graceful-restart|hard-administrative-reset|suppress-duplicates|`+
		`enforce-first-as|reject-as-sets|disable-ebgp-connected-route-check|fast-external-failover|dampening|route-reflector|max-med administrative))`,
	`bgp (?:route-map delay-timer|send-extra-data|session-dscp|(?:in|out)put-queue-limit)`,
)

// readers has the daemon that takes each kind of covered line. Without that daemon, the line does nothing.
var readers = map[frr.Name]*regexp.Regexp{
	frr.Staticd: oneOf(inAnyVRF + `ip(?:v6)? route`),
	frr.Ospfd:   oneOf(`router ospf`, inInterface+`(?:no )?ip ospf`),
	frr.Ospf6d:  oneOf(`router ospf6`, inInterface+`ipv6 ospf6`),
	frr.Bgpd:    oneOf(`router bgp`, `bgp`),
	frr.Bfdd:    oneOf(`bfd`),
}

// plainDaemons do nothing but what their configuration says, as do those of the features.
var plainDaemons = []frr.Name{frr.Zebra, frr.Staticd, frr.Ospfd, frr.Bfdd, "mgmtd", "watchfrr", "ldpd", "pathd"}
