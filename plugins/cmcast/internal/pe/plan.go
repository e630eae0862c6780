package pe

import (
	"net/netip"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A plan is all that we send and forward for one flow.
type plan struct {
	adverts    []advert
	forwarding Forwarding
}

// A tree is who wants a flow by joining that very flow, and where it comes from.
type tree struct {
	flow     *flow
	upstream Upstream
	// ces are the links of the CEs that joined, but for the upstream one.
	ces Slots
	// core says that other PEs joined, and that the upstream is ours to ask.
	core bool
	// leaves are the tunnels that get a copy.
	leaves Slots
}

// joined reports whether we join the upstream neighbour.
func (t tree) joined() bool { return t.upstream.Fault == NoFault && (t.ces != 0 || t.core) }

// tree takes a nil flow as one that nobody wants.
func (v *VRF) tree(f *flow) tree {
	if f == nil || f.root == nil {
		return tree{flow: f, upstream: Upstream{Fault: NoRoute}}
	}
	t := tree{flow: f, upstream: v.upstream(f.root)}
	for c := range f.all {
		switch {
		case c.kind == leafAD:
			if v.remotes[c.from].to == (Destination{c.address, c.vni}) {
				t.leaves |= v.slots(PortID{PE: c.from})
			}
		case f.key.IsShared() && c.address != f.root.address: // It names another RP.
		case c.kind == ceJoin:
			t.ces |= v.linkOf(c.from) &^ t.upstream.slots()
		case c.kind == peJoin:
			// What comes from the core never goes back into it.
			t.core = t.upstream.isCE()
		}
	}
	if !t.core {
		t.leaves = 0
	}
	return t
}

func (v *VRF) linkOf(ce netip.Addr) Slots { return v.slots(PortID{Link: v.ce(ce).Link}) }

func (v *VRF) plan(f *flow) plan {
	t := v.tree(f)
	var p plan
	if t.joined() {
		p.adverts = v.joinRoutes(t)
	}
	if !f.key.IsShared() {
		v.planSource(&p, t, v.tree(v.flows[idOf(f.key.Shared())]))
	} else if t.joined() {
		p.forward(t.upstream.slot, t.ces|t.leaves)
		if t.upstream.isPE() {
			v.becomeLeaf(&p, f, t.upstream.Address)
		}
	}
	return p
}

func (p *plan) forward(in Slot, out Slots) {
	p.forwarding = Forwarding{Valid: true, In: in, Out: out &^ in.set()}
}

// planSource decides where (S,G) is accepted from. The kernel has one incoming
// interface for it, so nobody gets a packet from both trees.
func (v *VRF) planSource(p *plan, source, shared tree) {
	f := source.flow
	if !shared.joined() {
		shared = tree{upstream: Upstream{Fault: NoRoute}}
	}
	// Draft §4: a prune counts only against its own session's Shared Tree Join.
	ces := shared.ces
	for c := range f.all {
		if c.kind == cePrune {
			ces &^= v.linkOf(c.from)
		}
	}
	inherits := ces != 0
	ces |= source.ces
	// RFC 6514 §13.2.1: once a PE announces the source, the others take it from there.
	announced := f.has(sourceActiveAD)

	wantedOnShared := false
	switch ingress, fromCore := v.ingress(source, inherits); {
	case source.joined() && source.upstream.isCE():
		p.forward(source.upstream.slot, ces|source.leaves|shared.leaves)
		wantedOnShared = source.upstream.slot == shared.upstream.slot
	case fromCore:
		p.forward(v.ports.slots[PortID{PE: ingress}], ces)
		v.becomeLeaf(p, f, ingress)
	case shared.joined(): // Also while the source's PE has yet to answer.
		out := ces
		if !announced {
			out |= shared.leaves
		}
		if out &^= shared.upstream.slots(); out != shared.ces|shared.leaves {
			p.forward(shared.upstream.slot, out)
		}
		wantedOnShared = ces&^shared.upstream.slots() != 0 || shared.core && !announced
	case source.joined():
		p.forward(source.upstream.slot, ces)
	}
	// The RP joins the source for as long as the shared tree wants it. If that
	// join may be all that keeps the source tree up, a prune would end it, which
	// would end the prune, and so on without end.
	heldByRP := source.ces == shared.upstream.slots() && !source.core && (inherits || shared.core)
	if shared.upstream.isCE() && !wantedOnShared && !heldByRP {
		p.adverts = append(p.adverts, v.toCE(shared.upstream.Address, mvpn.CRoute{Type: mvpn.SourcePrune, Source: f.key.Source, Group: f.key.Group}))
	}
}

// ingress returns the PE whose S-PMSI is to bring (S,G): the upstream PE that
// we joined, or for the shared tree's receivers one that announced the source
// (RFC 6514 §13.2).
func (v *VRF) ingress(source tree, inherits bool) (pe netip.Addr, ok bool) {
	f, up := source.flow, source.upstream
	if up.isPE() && f.hasFrom(spmsiAD, up.Address) && (source.joined() || inherits && f.hasFrom(sourceActiveAD, up.Address)) {
		return up.Address, true
	}
	for c := range f.all {
		if inherits && c.kind == sourceActiveAD && f.hasFrom(spmsiAD, c.from) && v.slots(PortID{PE: c.from}) != 0 && pe.Less(c.from) {
			pe = c.from
		}
	}
	return pe, pe.IsValid()
}
