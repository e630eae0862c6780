package engine

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// An explanation follows a flow from its joins to its counters. The first step
// that is not ok is the verdict, unless the flow is forwarded all the same.
type explanation struct {
	vrf   string
	flow  mvpn.Flow
	steps []*cmcastv1.Step
	// in and out are set if the flow is forwarded.
	in  string
	out []string
}

func (x *explanation) addStep(topic string, ok bool, format string, args ...any) {
	x.steps = append(x.steps, &cmcastv1.Step{Topic: topic, Ok: ok, Text: fmt.Sprintf(format, args...)})
}

func list(items []string) string { return strings.Join(items, ", ") }

// Explain implements the service.
func (s service) Explain(ctx context.Context, request *cmcastv1.ExplainRequest) (*cmcastv1.ExplainResponse, error) {
	flow, err := parseFlow(request)
	if err != nil {
		return nil, err
	}
	x := &explanation{flow: flow}
	var site *ceView
	if err := s.inEngine(ctx, request.GetVrf(), func(e *Engine, vrfs []string) error {
		if e.config.Role == config.Reflector {
			return status.Error(codes.FailedPrecondition, "a reflector has no flows; run explain on a PE, or see `pillion cmcast routes` here")
		}
		if len(vrfs) != 1 {
			return status.Errorf(codes.InvalidArgument, "name one of the VRFs %q with --vrf", vrfs)
		}
		x.vrf = vrfs[0]
		switch {
		case !mvpn.IsRouted(flow.Group):
			x.addStep("joins", false, "%s is a link-local group, which is never routed", flow.Group)
		case flow.IsShared() && mvpn.IsSSM(flow.Group):
			x.addStep("joins", false, "%s is source-specific and has no shared tree; name a source", flow.Group)
		case e.config.Role == config.PE:
			e.explainPE(x)
		default:
			site = e.viewCE(x)
		}
		return nil
	}); err != nil {
		return nil, err
	}

	kernel, kernelErr := s.kernelFlows(ctx, x.vrf, flow.Group)
	entry := cmp.Or(kernel[flow], kernel[flow.Shared()])
	if site != nil {
		s.explainCE(ctx, x, site, entry)
	}
	switch {
	case kernelErr != nil:
		x.addStep("counters", false, "the host cannot read the kernel's table: %s", describe(kernelErr))
	case entry != nil:
		x.explainCounters(entry)
	case len(x.out) > 0:
		x.addStep("counters", false, "the kernel has no entry yet")
	}
	return x.verdict(entry != nil), nil
}

func parseFlow(request *cmcastv1.ExplainRequest) (flow mvpn.Flow, err error) {
	flow.Group, err = parseGroup(cmp.Or(request.GetGroup(), "(none)"))
	if err != nil || request.GetSource() == "" {
		return flow, err
	}
	source, _ := netip.ParseAddr(request.GetSource())
	flow.Source = source.Unmap()
	if !source.IsGlobalUnicast() || source.Zone() != "" || flow.Source.Is4() != flow.Group.Is4() {
		return flow, status.Errorf(codes.InvalidArgument, "%q is not a unicast address of the group's IP version", request.GetSource())
	}
	return flow, nil
}

func (x *explanation) explainCounters(entry *hostv1.McastFlow) {
	of := ""
	if len(entry.GetSource()) == 0 {
		of = " for all sources of the shared tree"
	}
	x.addStep("counters", entry.GetPackets() > entry.GetWrongLink(), "%d packets, %d bytes%s; %d failed the RPF check",
		entry.GetPackets(), entry.GetBytes(), of, entry.GetWrongLink())
}

func (x *explanation) verdict(inKernel bool) *cmcastv1.ExplainResponse {
	r := &cmcastv1.ExplainResponse{Vrf: x.vrf, Flow: x.flow.String(), Steps: x.steps, Forwarded: inKernel && len(x.out) > 0}
	r.Verdict = fmt.Sprintf("forwarded from %s to %s", x.in, list(x.out))
	if i := slices.IndexFunc(x.steps, func(s *cmcastv1.Step) bool { return !s.GetOk() }); !r.GetForwarded() && i >= 0 {
		r.Verdict = "not forwarded: " + x.steps[i].GetText()
	}
	return r
}

// relevant returns the routes that concern the flow, its shared tree's included.
func (e *Engine) relevant(x *explanation) []listedRoute {
	routes := slices.DeleteFunc(e.listRoutes("", x.flow.Group), func(r listedRoute) bool {
		return r.flow != x.flow && !r.flow.IsShared() || r.vrf != x.vrf && r.vrf != ""
	})
	slices.SortFunc(routes, listedRoute.compare)
	return routes
}

// explainTargets names the joins that are ignored for their route target.
func (x *explanation) explainTargets(routes []listedRoute) {
	for _, r := range routes {
		if w := r.proto(); r.ignored && !r.Family.IsCore() && !r.Attrs.Names(r.local) {
			x.addStep("route target", false, "the %s from %s is ignored: it carries [%s], which does not name %s", w.GetText(), r.peer, list(w.GetCommunities()), r.local)
		} else if !r.ignored && !r.sent && strings.HasSuffix(w.GetType(), "-join") {
			x.addStep("route target", true, "the %s from %s names us with %s", w.GetText(), r.peer, list(w.GetCommunities()))
		}
	}
}

func describeRoute(to netip.Addr, route pe.Route) string {
	var hops []string
	for _, hop := range route.NextHops {
		words := "via " + text(hop.Gateway)
		if !hop.Gateway.IsValid() {
			words = "directly on " + hop.Link
		} else if hop.Link != "" {
			words += " on " + hop.Link
		}
		hops = append(hops, words)
	}
	if len(hops) == 0 {
		return fmt.Sprintf("no unicast route leads on to %s", to)
	}
	return fmt.Sprintf("%s is reached by %s %s", to, route.Prefix, strings.Join(hops, " and "))
}

func (e *Engine) explainPE(x *explanation) {
	p := e.vrfs[x.vrf]
	switch {
	case p == nil && e.links != nil:
		x.addStep("forwarding", false, "the kernel has no VRF %s", x.vrf)
		return
	case p == nil || !p.answered:
		x.addStep("forwarding", false, "the host agent has not been reached; start pillion-host")
		return
	case p.err != nil:
		x.addStep("forwarding", false, "%s", describe(p.err))
	}
	x.explainTargets(e.relevant(x))

	views := []pe.View{p.machine.View(x.flow)}
	if !x.flow.IsShared() {
		views = append(views, p.machine.View(x.flow.Shared()))
	}
	before := len(x.steps)
	for _, view := range views {
		e.explainTree(x, p, view)
	}
	if len(x.steps) == before {
		x.addStep("joins", false, "no CE and no PE has joined it here")
		return
	}

	i := slices.IndexFunc(views, func(v pe.View) bool { return v.Installed })
	switch {
	case i < 0:
		x.addStep("forwarding", false, "there is no forwarding entry")
	case len(views[i].Out) == 0:
		x.addStep("forwarding", false, "it is accepted from %s, but no CE or PE is to get it", views[i].In)
	default:
		x.in, x.out = views[i].In.String(), texts(views[i].Out)
		x.addStep("forwarding", true, "%s from %s to %s", views[i].Flow, x.in, list(x.out))
	}
}

// explainTree adds no step for a tree that has no joins or prunes.
func (e *Engine) explainTree(x *explanation, p *peVRF, view pe.View) {
	var joiners []string
	for _, ce := range view.JoinedBy {
		joiners = append(joiners, "CE "+ce.String())
	}
	if view.CoreJoined {
		joiners = append(joiners, "other PEs")
	}
	if len(view.PrunedBy) > 0 {
		x.addStep("joins", len(joiners) > 0, "CE %s pruned %s off the shared tree", list(texts(view.PrunedBy)), view.Source)
	}
	if len(view.OtherRPs) > 0 {
		x.addStep("rp", false, "joins that name the RP %s are ignored, as the RP is %s",
			list(texts(view.OtherRPs)), cmp.Or(view.Root, p.config.RPs.Lookup(view.Group)))
	}
	if len(joiners) == 0 {
		return
	}
	x.addStep("joins", true, "%s is joined by %s", view.Flow, list(joiners))
	if view.IsShared() {
		x.addStep("rp", true, "the RP is %s", view.Root)
	}
	up := view.Upstream
	how := describeRoute(view.Root, view.Route)
	if p.config.Upstreams.Lookup(view.Root).IsValid() {
		how = fmt.Sprintf("%s has a static upstream", view.Root)
	}
	if up.Fault != pe.NoFault {
		x.addStep("rpf", false, "%s, so there is no upstream: %s", how, up)
		return
	}
	if up.ByVPNRoute {
		how += fmt.Sprintf(", and its VPN route's VRF Route Import names %s", up)
	}
	x.addStep("rpf", true, "%s", how)

	switch peer := e.peers[p.peerID(up.Address)]; {
	case !view.Joined:
		x.addStep("upstream", false, "the upstream, %s, is on the side that the join came from; the unicast routes disagree", up)
	case up.Link != "" && !peer.ribIn.Serves(p.family(view.Group)):
		x.addStep("upstream", false, "the join is for %s, which has no session with this family; see `pillion cmcast peers`", up)
	case view.UpstreamTunnel != "":
		x.addStep("upstream", false, "the join went to %s, which sends on a tunnel that cmcast cannot use: %s", up, view.UpstreamTunnel)
	case view.AwaitsSPMSI:
		x.addStep("upstream", false, "the join went to %s, which has not answered with an S-PMSI A-D route; run explain there", up)
	default:
		x.addStep("upstream", true, "the join went to %s", up)
	}
	for _, leaf := range view.UnusableLeaves {
		x.addStep("forwarding", false, "PE %s gets no copy, as it asks for a tunnel that cmcast cannot use: %s", leaf.PE, leaf.Tunnel)
	}
	if len(view.Refused) > 0 {
		x.addStep("forwarding", false, "the kernel's %d multicast interfaces are taken, and none is left for %s", pe.MaxSlots, list(texts(view.Refused)))
	}
	if view.Switching {
		x.addStep("forwarding", true, "the source is still taken from the shared tree, for at most switch-delay")
	}
}

// A ceView is what a CE's engine knows of a flow.
type ceView struct {
	routes []listedRoute
	// links holds the PE links of the VRF that carry the flow's family.
	links map[string]ceLink
}

type ceLink struct {
	pe             netip.Addr
	nextHops       []netip.Addr
	serves, daemon bool
}

func (e *Engine) viewCE(x *explanation) *ceView {
	view := &ceView{routes: e.relevant(x), links: map[string]ceLink{}}
	for key, l := range e.pimLinks {
		if l.peer.VRF == x.vrf && key.afi == mvpn.AFIOf(x.flow.Group) {
			view.links[l.link] = ceLink{key.peer.Address, l.neighbor.Addresses, l.peer.ribIn.Serves(l.neighbor.Family), l.machine.DaemonHeard(time.Now())}
		}
	}
	return view
}

// explainCE runs outside the engine, as it asks the host.
func (s service) explainCE(ctx context.Context, x *explanation, site *ceView, entry *hostv1.McastFlow) {
	x.explainTargets(site.routes)
	var rp netip.Addr
	if !mvpn.IsSSM(x.flow.Group) {
		rp = s.explainRP(ctx, x, site)
	}
	if root := cmp.Or(x.flow.Source, rp); root.IsValid() {
		s.explainRPF(ctx, x, site, root)
	}

	for _, r := range site.routes {
		switch {
		case r.ignored:
		case r.sent:
			x.addStep("upstream", true, "the PIM daemon asked for a %s, which went to PE %s", r.proto().GetText(), r.peer)
		case !site.links[r.link].daemon:
			x.addStep("pim", false, "no PIM daemon is heard on %s: %s", r.link, pimRemedy(r.link, r.Family.AFI))
		default:
			x.addStep("joins", true, "the %s of PE %s was passed to the PIM daemon on %s", r.proto().GetText(), r.peer, r.link)
		}
	}
	if !slices.ContainsFunc(site.routes, listedRoute.isJoin) {
		x.addStep("joins", false, "no PE has joined it, and the PIM daemon has not joined it through a PE")
		return
	}
	x.in, x.out = entry.GetInLink(), entry.GetOutLinks()
	if len(x.out) == 0 {
		command := map[mvpn.AFI]string{mvpn.IPv4: "show ip mroute", mvpn.IPv6: "show ipv6 mroute"}[mvpn.AFIOf(x.flow.Group)]
		if config.Device(x.vrf) != "" {
			command += " vrf " + x.vrf
		}
		x.addStep("forwarding", false, "the PIM daemon has no entry with an outgoing interface; see `%s` in vtysh", command)
	} else {
		x.addStep("forwarding", true, "from %s to %s", x.in, list(x.out))
	}
}

func (s service) explainRP(ctx context.Context, x *explanation, site *ceView) netip.Addr {
	response, err := s.engine.multicast.GetRendezvousPoint(ctx, &hostv1.PimRendezvousPointRequest{Vrf: config.Device(x.vrf), Group: x.flow.Group.AsSlice()})
	rp, known := netip.AddrFromSlice(response.GetAddress())
	if err != nil {
		x.addStep("rp", false, "the PIM daemon's RP is not known: %s", describe(err))
		return rp
	}
	if known {
		x.addStep("rp", true, "the PIM daemon's RP is %s", rp)
	} else {
		x.addStep("rp", false, "the PIM daemon has no RP for %s; configure a static one", x.flow.Group)
	}
	for _, r := range site.routes {
		if named := r.proto().GetSource(); r.isJoin() && r.flow.IsShared() && !r.sent && named != text(rp) {
			x.addStep("rp", false, "the join of PE %s names the RP %s, so the PIM daemon ignores it; give every router the same RP", r.peer, named)
		}
	}
	return rp
}

func (s service) explainRPF(ctx context.Context, x *explanation, site *ceView, root netip.Addr) {
	answer, err := s.engine.ribAPI.Lookup(ctx, &hostv1.RibLookupRequest{Vrf: config.Device(x.vrf), Address: root.AsSlice()})
	if err != nil {
		x.addStep("rpf", false, "the host cannot look up %s: %s", root, describe(err))
		return
	}
	route := unicastRoute(answer)
	if route.Prefix.IsValid() && len(route.NextHops) == 0 {
		x.addStep("rpf", true, "%s is this router", root)
		return
	}
	x.addStep("rpf", len(route.NextHops) > 0, "%s", describeRoute(root, route))
	for _, hop := range route.NextHops {
		switch link, toPE := site.links[hop.Link]; {
		case !toPE:
		case !slices.Contains(link.nextHops, cmp.Or(hop.Gateway, root)):
			x.addStep("rpf", false, "the PIM daemon has no neighbour %s; add that to the next-hops of peer %s", cmp.Or(hop.Gateway, root), link.pe)
		case !link.serves:
			x.addStep("upstream", false, "PE %s has no session with this family; see `pillion cmcast peers`", link.pe)
		case !link.daemon:
			x.addStep("pim", false, "no PIM daemon is heard on %s: %s", hop.Link, pimRemedy(hop.Link, mvpn.AFIOf(root)))
		}
	}
}
