package engine

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// helloTimeout is how long a PIM daemon may be silent before that is reported. It exceeds a Hello period.
const helloTimeout = 40 * time.Second

// A Report is the engine's state, less its routes and flows.
type Report struct {
	Role       config.Role
	Restarting bool
	Peers      []PeerReport
	VRFs       []VRFReport
	// Problems are by subject.
	Problems map[string]sdk.Problem
}

// A PeerReport is the state of a peer.
type PeerReport struct {
	// VRF is "" for a core peer.
	VRF       string
	Address   netip.Addr
	AS        uint32
	Interface string
	bgp.Status
	// Active and Missing are the families that the peer has and lacks, and PIM
	// those whose daemon is heard on its link.
	Active, Missing, PIM []mvpn.AFI
	Restarting           bool
	// Received and Sent count multicast routes.
	Received, Sent int
	// Constrained and Unicast say that the session has RT Constraint, and unicast VPN routes.
	Constrained, Unicast       bool
	Memberships, UnicastRoutes int
}

// A VRFReport is the state of a PE's VRF.
type VRFReport struct {
	Name      string
	Flows     int
	RemotePEs []string
	Refused   []string
	Unusable  []pe.UnusableTunnel
}

// report returns the present state.
func (e *Engine) report(now time.Time) Report {
	r := Report{Role: e.config.Role, Restarting: e.startup.restarting, Problems: map[string]sdk.Problem{}}
	if e.config.Role == config.Off {
		return r
	}
	if e.hostErr != nil && e.reflector == nil {
		r.problem("host", "start pillion-host", "the host agent cannot be reached: %s", describe(e.hostErr))
	}
	if e.listenErr != nil {
		r.problem("bgp", "set /cmcast/config/port, or the peer's listen-port, to a free one; a port below 1024 needs CAP_NET_BIND_SERVICE", "%v", e.listenErr)
	}
	for _, c := range e.config.Peers {
		e.reportPeer(&r, now, e.peers[c.Session.ID])
	}
	for _, name := range slices.Sorted(maps.Keys(e.vrfs)) {
		e.reportVRF(&r, e.vrfs[name])
	}
	return r
}

func (r *Report) problem(subject, remedy, format string, args ...any) {
	r.Problems[subject] = sdk.Problem{Subject: subject, Detail: fmt.Sprintf(format, args...), Remedy: remedy}
}

// describe returns an error without gRPC's wrapping.
func describe(err error) string { return status.Convert(err).Message() }

func (e *Engine) reportPeer(r *Report, now time.Time, p *peer) {
	report := PeerReport{
		VRF: p.VRF, Address: p.id().Address, AS: p.Session.AS, Interface: p.Interface, Status: e.speaker.Status(p.id()),
		Restarting: p.ribIn.Helping(), Received: p.ribIn.LenOf(bgp.Family.IsMulticast), Sent: p.ribOut.Offered(p.id().Address),
		Memberships: p.ribIn.LenOf(func(f bgp.Family) bool { return f == bgp.TargetMembership }), UnicastRoutes: p.ribIn.LenOf(bgp.Family.IsUnicast),
	}
	report.LastError = cmp.Or(p.idleReason, report.LastError)
	session, up := p.ribIn.Session()
	if !up && report.State == bgp.Established { // Its Up has yet to reach us.
		report.State = bgp.OpenConfirm
	}
	if up {
		report.Constrained, report.Unicast = slices.Contains(session.Families, bgp.TargetMembership), slices.ContainsFunc(session.Families, bgp.Family.IsUnicast)
	}
	for _, f := range p.Session.Families {
		if !f.IsMulticast() {
			continue
		}
		if up && slices.Contains(session.Families, f) {
			report.Active = append(report.Active, f.AFI)
		} else if up {
			report.Missing = append(report.Missing, f.AFI)
		}
		if e.config.Role == config.CE && e.reportPIMLink(r, now, p, f.AFI) {
			report.PIM = append(report.PIM, f.AFI)
		}
	}
	r.Peers = append(r.Peers, report)

	switch subject := "peer " + p.id().String(); {
	case report.Unicast && len(report.Active) == 0: // It is there for its unicast routes.
	case len(report.Missing) > 0:
		r.problem(subject, "check the peer's SAFI and that it runs on the configured port, or list only the families that it has",
			"the peer lacks SAFI %d for %v", p.Session.Families[0].SAFI, report.Missing)
	case !up && report.LastError != "" && (e.hostErr == nil || e.reflector != nil):
		r.problem(subject, "see `pillion cmcast peers`", "there is no session: %s", report.LastError)
	}
}

// reportPIMLink reports whether the PIM daemon is heard.
func (e *Engine) reportPIMLink(r *Report, now time.Time, p *peer, afi mvpn.AFI) bool {
	l, subject := e.pimLinks[pimLinkKey{p.id(), afi}], fmt.Sprintf("%s PIM on %s", afi, p.Interface)
	switch {
	case p.idleReason != "" || e.hostErr != nil:
	case l == nil:
		r.problem(subject, "add it to the peer's next-hops, or set its families to ipv6", "the PE's IPv4 address on the link is not known")
	case l.err != nil:
		r.problem(subject, "see `pillion doctor`", "PIM cannot be diverted: %s", describe(l.err))
	case l.machine.DaemonHeard(now):
		if l.machine.Full(now) {
			r.problem(subject, "raise the VRF's flow-limit", "joins past the limit of %d are not sent to the PE", p.JoinLimit)
		}
		return true
	case now.Sub(l.since) > helloTimeout:
		r.problem(subject, pimRemedy(p.Interface, afi), "no Hello comes from the PIM daemon")
	}
	return false
}

func pimRemedy(link string, afi mvpn.AFI) string {
	daemon, line := "pimd", "ip pim"
	if afi == mvpn.IPv6 {
		daemon, line = "pim6d", "ipv6 pim"
	}
	return fmt.Sprintf("run %s with `%s` (not passive) under `interface %s`, or leave %s out of the peer's families", daemon, line, link, afi)
}

func (e *Engine) reportVRF(r *Report, p *peVRF) {
	report, subject := VRFReport{
		Name: p.name, Flows: p.machine.Len(), RemotePEs: texts(p.machine.Members()), Refused: texts(p.machine.Refused()), Unusable: p.machine.UnusableTunnels(),
	}, "VRF "+p.name
	r.VRFs = append(r.VRFs, report)

	if err := cmp.Or(p.err, p.routes.err); err != nil && e.hostErr == nil {
		r.problem(subject, "see `pillion doctor`", "nothing is forwarded: %s", describe(err))
	} else if len(p.problems) > 0 {
		r.problem(subject, "see `ip link`", "%s", strings.Join(p.problems, "; "))
	}
	if len(report.Refused) > 0 {
		r.problem(subject+" size", "move CEs to another PE, or put the sources behind fewer PEs",
			"the kernel's %d multicast interfaces are taken, so these get no multicast: %s", pe.MaxSlots, strings.Join(report.Refused, ", "))
	}
	if len(report.Unusable) > 0 {
		first := report.Unusable[0]
		r.problem(subject+" tunnels", "have it use ingress replication over VXLAN; `pillion cmcast peers` lists all such PEs",
			"PE %s advertises a tunnel that cmcast cannot use: %s", first.PE, first.Tunnel)
	}
	if excess := p.machine.Excess(); excess.Routes > 0 {
		r.problem(subject+" limits", "find who sends them with `pillion cmcast routes --vrf "+p.name+"`",
			"%d routes are ignored, the last for the limit of %s", excess.Routes, excess.Latest)
	}
	if groups, lowest := p.machine.Mismatched(); groups > 0 {
		r.problem(subject+" RP", fmt.Sprintf("see `pillion cmcast explain --vrf %s %s`, and give every router the same RP", p.name, lowest),
			"joins that name another RP are ignored, for %d groups", groups)
	}
}
