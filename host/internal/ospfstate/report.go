package ospfstate

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/hostapi"
	"github.com/pillion-net/pillion/wire/ospf"
)

// report describes the model, in a stable order.
func (m *model) report(now time.Time) *hostv1.OspfRouter {
	r := &hostv1.OspfRouter{
		Version: hostv1.OspfVersion(m.version), State: m.state, Run: m.run, LastExit: m.lastExit, CompleteLsdb: m.completeLSDB, Obstacles: m.obstacles(now),
		StandIn: m.readiness(now),
	}
	for _, s := range m.sortedSegments() {
		r.Interfaces = append(r.Interfaces, m.reportSegment(now, s))
	}
	return r
}

func (m *model) sortedSegments() []*segment {
	return slices.SortedFunc(maps.Values(m.segments), func(a, b *segment) int {
		return cmp.Or(cmp.Compare(a.name, b.name), a.address.Compare(b.address))
	})
}

func (s *segment) sortedNeighbors() []*neighbor {
	return slices.SortedFunc(maps.Values(s.neighbors), func(a, b *neighbor) int {
		return cmp.Or(cmp.Compare(a.RouterID, b.RouterID), a.Address.Compare(b.Address))
	})
}

func (s *segment) hostID() *hostv1.OspfInterfaceId {
	return &hostv1.OspfInterfaceId{Name: s.name, Address: uint32(ospf.IDFromAddr(s.address)), LinkLocal: hostapi.LinkLocal(s.address)}
}

func (m *model) obstacles(now time.Time) []*hostv1.Finding {
	if m.pollErr != nil {
		return []*hostv1.Finding{Unanswered(m.version, m.pollErr)}
	}
	if m.state == daemonDown || m.state == daemonStarting {
		return nil
	}
	found := RestartObstacles(m.version, m.instances, m.hasStateFile)
	if leak := m.leakObstacle(); leak != nil {
		found = append(found, leak)
	} else if m.relayErr != nil && m.version == ospf.V2 {
		found = append(found, relayObstacle(m.relayErr))
	}
	if m.lsdb.overflowed(now) {
		found = append(found, &hostv1.Finding{
			Ability: hostv1.Ability_ABILITY_OSPF,
			Problem: fmt.Sprintf("the LSDB has outgrown the %d MiB that pillion-host keeps, so a change of topology could go unseen", maxLSDBBytes>>20),
			Remedy:  "find the router that floods so much, with `" + showCommand[m.version] + " database`",
		})
	}
	for _, s := range m.segments {
		if s.Type == virtualLink {
			// Only an SPF run brings one up, and that needs a router-LSA that ospfd has originated.
			return append(found, &hostv1.Finding{
				Ability: hostv1.Ability_ABILITY_OSPF_RESTART, Optional: true,
				Problem: "FRR brings no virtual link up in restarting mode, so traffic that needs one is lost until it is back",
				Remedy:  "replace the virtual link with a link in the backbone",
			})
		}
	}
	return found
}

var showCommand = map[ospf.Version]string{ospf.V2: "show ip ospf", ospf.V3: "show ipv6 ospf6"}

// Unanswered describes an OSPF daemon that cannot be read.
func Unanswered(v ospf.Version, err error) *hostv1.Finding {
	return &hostv1.Finding{
		Ability: hostv1.Ability_ABILITY_OSPF,
		Problem: fmt.Sprintf("%s cannot be read: %v", frr.OSPFDaemon(v), err),
		Remedy:  "see whether `vtysh -c '" + showCommand[v] + "'` answers; if it does, this release of FRR is not supported",
	}
}

const stateFileRemedy = "use FRR 8.4 or later, with its state in /run/frr or /var/lib/frr"

// RestartObstacles lists what keeps a configured OSPF daemon from restarting gracefully.
func RestartObstacles(v ospf.Version, instances map[string]frr.Instance, hasStateFile bool) (found []*hostv1.Finding) {
	add := func(problem, remedy string) {
		found = append(found, &hostv1.Finding{Ability: hostv1.Ability_ABILITY_OSPF_RESTART, Problem: problem, Remedy: remedy})
	}
	if !hasStateFile {
		add(fmt.Sprintf("%v, so a new %s cannot be told to restart gracefully", frr.ErrNoStateFile, frr.OSPFDaemon(v)), stateFileRemedy)
	}
	for _, vrf := range slices.Sorted(maps.Keys(instances)) {
		if instances[vrf].Opaque {
			continue
		}
		caveat := "this resets the adjacencies"
		if vrf != frr.DefaultVRF {
			caveat += "; FRR 10 refuses it in a VRF"
		}
		add(fmt.Sprintf("`%s` lacks `capability opaque`, so neighbours would drop its grace-LSAs", frr.RouterLine(frr.Ospfd, vrf)),
			fmt.Sprintf("vtysh -c configure -c '%s' -c 'capability opaque' -c end -c write (%s)", frr.RouterLine(frr.Ospfd, vrf), caveat))
	}
	return found
}

func (m *model) reportSegment(now time.Time, s *segment) *hostv1.OspfInterface {
	i := &hostv1.OspfInterface{
		Id: s.hostID(), Vrf: s.VRF, RouterId: uint32(s.routerID), Area: uint32(s.area),
		NetworkType: s.Type, Index: uint32(s.Index), LinkUp: s.linkUp,
		DeadInterval: durationpb.New(s.Dead), RetransmitInterval: durationpb.New(s.Retransmit),
	}
	v, _ := m.lastSentOn(s)
	if err := v.sendProblem(); err != nil {
		i.SendProblem = err.Error()
	}
	if v != nil {
		i.Options, i.Lockout = uint32(v.options), durationpb.New(v.numbers.lockout(now))
	}
	if s.grace.Length > 0 {
		i.GraceLsa = s.grace.Bytes()
	}
	for _, n := range s.sortedNeighbors() {
		i.Neighbors = append(i.Neighbors, n.report(now, s.Dead))
	}
	return i
}

func (n *neighbor) report(now time.Time, dead time.Duration) *hostv1.OspfNeighbor {
	r := &hostv1.OspfNeighbor{
		RouterId: uint32(n.RouterID), Address: uint32(ospf.IDFromAddr(n.Address)), State: n.State,
		Opaque: n.Options&ospf.OptionOpaque != 0, Retransmissions: uint32(n.Retransmissions),
		LinkLocal: hostapi.LinkLocal(n.Address), Helping: n.Helping, HelperNote: n.HelperNote,
	}
	if l := n.grace; l.Length > 0 {
		l.Header = l.Aged(int(now.Sub(n.graceSeen) / time.Second))
		r.GraceLsa = l.Bytes()
	}
	switch {
	case n.heard.IsZero():
	case now.Sub(n.heard) > dead:
		r.Hello = hostv1.OspfHello_OSPF_HELLO_SILENT
	case n.listsUs:
		r.Hello = hostv1.OspfHello_OSPF_HELLO_LISTS_US
	default:
		r.Hello = hostv1.OspfHello_OSPF_HELLO_OMITS_US
	}
	if n.graceAck.Type != 0 {
		r.GraceAck = ospf.LSA{Header: n.graceAck}.Bytes()
	}
	return r
}
