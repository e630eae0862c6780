package pe

import (
	"net/netip"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A plan is all that we send and forward for one flow.
type plan struct {
	adverts    []advertHandle
	forwarding Forwarding
	// tunnels are those that it uses, and refused those that it would.
	tunnels Slots
	refused []PortID
}

// A tree is who wants a flow by joining that very flow, and where it comes from.
type tree struct {
	flow     *flow
	upstream *Upstream
	// ces are the links of the CEs that joined, but for the upstream one.
	ces Slots
	// core says that other PEs joined, and that the upstream is ours to ask.
	core bool
}

var noUpstream = &Upstream{Fault: NoRoute}

// joined reports whether we join the upstream neighbour.
func (t tree) joined() bool { return t.upstream.Fault == NoFault && (t.ces != 0 || t.core) }

// tree takes a nil flow as one that nobody wants.
func (v *VRF) tree(f *flow) tree {
	if f == nil || f.root == nil {
		return tree{flow: f, upstream: noUpstream}
	}
	t := tree{flow: f, upstream: &f.root.upstream}
	for c := range f.all {
		switch {
		case f.key.IsShared() && c.address != f.root.address: // It names another RP.
		case c.kind == ceJoin:
			t.ces |= v.links[c.from] &^ t.upstream.link
		case c.kind == peJoin:
			// What comes from the core never goes back into it.
			t.core = t.upstream.isCE()
		}
	}
	return t
}

// sharedTree returns that of a source's group, or an empty one if we have not joined it.
func (v *VRF) sharedTree(f *flow) tree {
	if !mvpn.IsSSM(f.key.Group) {
		if t := v.tree(v.flows.Get(idOf(f.key.Shared()))); t.joined() {
			return t
		}
	}
	return v.tree(nil)
}

func (v *VRF) plan(p *plan, f *flow) {
	t := v.tree(f)
	if t.joined() {
		v.addJoin(p, t)
	}
	switch {
	case len(f.routes) == 0: // It is about to be forgotten.
		v.setSwitched(f, false)
	case !f.key.IsShared():
		v.planSource(p, t, v.sharedTree(f))
	case !t.joined():
	case t.upstream.isCE():
		v.forward(p, t.upstream.slot(), t.ces, v.leaves(t))
	default:
		if in, ok := v.becomeLeaf(p, f, t.upstream.Address); ok {
			v.forward(p, in, t.ces, nil)
		}
	}
}

func (v *VRF) forward(p *plan, in Slot, ces Slots, leaves []Leaf) {
	p.forwarding = Forwarding{Valid: true, In: in, Out: ces &^ in.set()}
	v.sendTo(p, leaves)
}

// arrival returns the slot on which the shared tree's packets come, if they can.
func (v *VRF) arrival(p *plan, shared tree) (Slot, bool) {
	if up := shared.upstream; up.isPE() && v.match(shared.flow, up.Address, spmsiAD).isUsable() {
		return v.useTunnel(p, PortID{PE: up.Address})
	}
	return shared.upstream.slot(), shared.upstream.isCE()
}

// planSource decides where (S,G) is accepted from. The kernel has one incoming
// interface for it, so nobody gets a packet from both trees.
func (v *VRF) planSource(p *plan, source, shared tree) {
	f := source.flow
	// Draft §4: a prune counts only against its own session's Shared Tree Join.
	ces := shared.ces
	for c := range f.all {
		if c.kind == cePrune {
			ces &^= v.links[c.from]
		}
	}
	inherits := ces != 0
	ces |= source.ces
	// RFC 6514 §13.2.1: once a PE announces the source, the others take it from there.
	announced := f.has(sourceActiveAD)

	local := source.joined() && source.upstream.isCE()
	in, onSourceTree := source.upstream.slot(), local
	if !local {
		if pe, ok := v.ingress(source, shared, inherits); ok {
			in, onSourceTree = v.becomeLeaf(p, f, pe)
		}
	}
	sharedIn, onShared := v.arrival(p, shared)
	sharedCEs, sharedLeaves := ces&^shared.upstream.link, v.leaves(shared)

	delayed := false
	if onSourceTree || announced && shared.core {
		s := switchover{cutsLeaves: !local && len(sharedLeaves) > 0}
		if onSourceTree {
			s.to = in.set()
		}
		moves := onSourceTree && in != sharedIn && (sharedCEs != 0 || len(sharedLeaves) > 0)
		delayed = v.delaySwitch(f, s, onShared && (moves || s.cutsLeaves))
	} else {
		v.setSwitched(f, false)
	}

	wantedOnShared := false
	switch {
	case delayed:
		v.forward(p, sharedIn, sharedCEs, sharedLeaves)
		p.forwarding.ReportArrivals, wantedOnShared = onSourceTree, true
	case local:
		v.forward(p, in, ces, v.leaves(source, shared))
		wantedOnShared = source.upstream.link == shared.upstream.link
	case onSourceTree:
		v.forward(p, in, ces, nil)
	case onShared: // Also while the source's PE has yet to answer.
		if announced && len(sharedLeaves) > 0 {
			v.forward(p, sharedIn, sharedCEs, nil)
		} else if sharedCEs != shared.ces {
			v.forward(p, sharedIn, sharedCEs, sharedLeaves)
		}
		wantedOnShared = sharedCEs != 0 || shared.core && !announced
	}
	// The RP joins the source for as long as the shared tree wants it. If that
	// join may be all that keeps the source tree up, a prune would end it, which
	// would end the prune, and so on without end.
	heldByRP := source.ces == shared.upstream.link && !source.core && (inherits || shared.core)
	if shared.upstream.isCE() && !wantedOnShared && !heldByRP {
		v.addForCE(p, f, shared.upstream.Address, mvpn.SourcePrune, netip.Addr{})
	}
}

// ingress returns the PE whose S-PMSI is to bring (S,G), by RFC 6514 §12.3: the
// upstream PE that we joined, or for the shared tree's receivers one that announced
// the source, or else the RP's PE.
func (v *VRF) ingress(source, shared tree, inherits bool) (pe netip.Addr, ok bool) {
	f, up := source.flow, source.upstream
	offers := func(pe netip.Addr) bool { return v.match(f, pe, spmsiAD).isUsable() }
	joined := up.isPE() && source.joined()
	if !inherits {
		return up.Address, joined
	}
	if (joined || up.isPE() && f.hasFrom(sourceActiveAD, up.Address)) && offers(up.Address) {
		return up.Address, true
	}
	for c := range f.all {
		if c.kind == sourceActiveAD && pe.Less(c.from) && offers(c.from) {
			pe = c.from
		}
	}
	switch ofRP := shared.upstream; {
	case pe.IsValid():
		return pe, true
	case ofRP.isPE() && !f.has(sourceActiveAD) && f.hasFrom(spmsiAD, ofRP.Address):
		return ofRP.Address, true
	}
	return up.Address, joined
}
