package query

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Report is what a state report says of an LSP's path, and of what the path must be (RFC 8231 §6.1).
type Report struct {
	// Routes is the intended path: an ERO or, for a tree, EROs and SEROs. An empty one is left out.
	// An SR hop that has a label is a HopLabel.
	Routes []pcep.Route
	// Request is never nil. Unsupported says why it is not all that the client asks for.
	Request     *Request
	Unsupported error
	// Attributes are the objects that an update must repeat.
	Attributes pcep.Objects
}

// ParseReport reads a report's objects. The error is a pcep.Error, or wraps pcep.ErrMalformed.
func ParseReport(u pcep.LSPUnit) (*Report, error) {
	p := &parser{maxLeaves: MaxLeaves}
	p.P2MP, p.SR, p.Limit = u.LSP.P2MP, u.SRP.Setup == pcep.SetupSR, pcep.Infinite
	r := &Report{Request: &p.Request}
	var (
		hasERO, hasS2LS  bool
		actual, intended []pcep.Object
	)
	for o := range u.Objects.All() {
		body, err := o.Decode()
		if errors.Is(err, pcep.ErrMalformed) {
			return nil, err
		}
		route, _ := body.(pcep.Route)
		ends, isEnds := body.(pcep.EndPoints)
		switch {
		case route.Class == pcep.ClassERO || route.Class == pcep.ClassSERO:
			hasERO = true
			if len(route.Hops) > 0 {
				r.Routes = append(r.Routes, withLabels(route))
			}
		case route.Class == pcep.ClassRRO || route.Class == pcep.ClassSRRO:
			if err := checkRecord(route); err != nil {
				return nil, err
			}
			actual, intended = append(actual, intended...), nil
		case isEnds && ends.Type != pcep.LeafRemove:
			p.Source, p.Leaves = ends.Source, append(p.Leaves, ends.Leaves...)
		case o.Class == pcep.ClassS2LS:
			hasS2LS = true
		case slices.Contains(attributeClasses, o.Class):
			intended = append(intended, o)
		}
	}
	switch {
	case u.LSP.P2MP && !u.LSP.Remove && !p.Source.IsValid():
		return nil, pcep.Error{Code: pcep.MissingEndPoints}
	case u.LSP.P2MP && !u.LSP.Remove && !hasS2LS:
		return nil, pcep.Error{Code: pcep.MissingS2LS}
	case !hasERO && !u.LSP.P2MP:
		return nil, pcep.Error{Code: pcep.MissingERO}
	}
	if id := u.LSP.Identifiers; id.Endpoint.IsValid() && !id.Endpoint.IsUnspecified() && !p.P2MP {
		p.Source, p.Leaves = id.Sender, []netip.Addr{id.Endpoint}
	}
	slices.SortFunc(p.Leaves, netip.Addr.Compare)
	p.Leaves = slices.Compact(p.Leaves)
	r.readAttributes(p, intended, actual)
	return r, nil
}

// attributeClasses are the objects of a report that may constrain its path. They do so whatever
// their P flags, which routers leave clear in a report.
var attributeClasses = []pcep.Class{
	pcep.ClassLSPA, pcep.ClassBandwidth, pcep.ClassMetric, pcep.ClassIRO, pcep.ClassXRO, pcep.ClassObjective, pcep.ClassAssociation, pcep.ClassBranchNodes,
}

// readAttributes takes the intended attributes. The actual ones stand in for those that are left out, but for computed metrics.
func (r *Report) readAttributes(p *parser, intended, actual []pcep.Object) {
	given := map[[2]uint8]bool{}
	for i, o := range slices.Concat(intended, actual) {
		body, _ := o.Decode()
		metric, _ := body.(pcep.Metric)
		kind := [2]uint8{uint8(o.Class), o.Type}
		if i >= len(intended) && (given[kind] || metric.Computed && !metric.Bound) {
			continue
		}
		given[kind] = i < len(intended)
		// Cisco's routers also report the bandwidth in use, as an object type of their own.
		if err := p.add(o); err != nil && (o.Class != pcep.ClassBandwidth || body != nil) {
			r.Unsupported = cmp.Or(r.Unsupported, err)
		}
		if bandwidth, _ := body.(pcep.Bandwidth); body != nil && o.Class != pcep.ClassAssociation && !bandwidth.Existing {
			r.Attributes = r.Attributes.Append(o)
		}
	}
	if p.bandwidth == nil {
		p.bandwidth = p.existing
	}
	p.finish()
	switch {
	case len(p.Exclude)+len(p.Avoid) > MaxExclusions:
		r.Unsupported = errTooManyExclusions
	case len(p.Leaves) == 0 || !p.P2MP && len(p.Leaves) > 1:
		r.Unsupported = errors.New("the report does not say where the LSP ends")
	}
}

func withLabels(route pcep.Route) pcep.Route {
	for i, h := range route.Hops {
		if sr, ok := h.SR(); ok && sr.IsLabel {
			route.Hops[i] = pcep.Hop{Kind: pcep.HopLabel, ID: sr.SID}
		}
	}
	return route
}

// checkRecord is RFC 8664 §5.3.
func checkRecord(route pcep.Route) error {
	var first pcep.SRHop
	_, wantSR := cmp.Or(route.Hops...).SR()
	for i, h := range route.Hops {
		sr, isSR := h.SR()
		if i == 0 {
			first = sr
		}
		switch {
		case isSR != wantSR:
			return pcep.Error{Code: pcep.MixedRecord}
		case isSR && !sr.HasSID && !sr.HasNAI:
			return pcep.Error{Code: pcep.EmptySRRecord}
		case sr.HasSID != first.HasSID || sr.IsLabel != first.IsLabel:
			return pcep.Error{Code: pcep.InconsistentSIDs}
		}
	}
	return nil
}

// Attributes returns the constraints as an initiation gives them. The exclusions stay with the PCE.
func (r *Request) Attributes() pcep.Objects {
	p := r.Problem
	p.Exclude = nil
	return p.unit(nil, nil).Objects
}

// Replacing returns the request for an RSVP-TE LSP that now has the given intended routes, and holds
// some bandwidth on them. With keep, a router on those routes can be entered only by them.
func (r Request) Replacing(routes []pcep.Route, held uint64, keep bool) (*Request, error) {
	g := Group{Type: pcep.LeafReoptimise}
	if keep {
		g.Type = pcep.LeafKeep
	}
	for _, route := range routes {
		class := pcep.ClassRRO
		if route.Class == pcep.ClassSERO {
			class = pcep.ClassSRRO
		}
		g.Routes = append(g.Routes, pcep.Route{Class: class, Hops: route.Hops})
	}
	r.Groups, r.Old, r.Kept, r.Existing = []Group{g}, nil, nil, held
	err := r.setOldRoutes()
	return &r, err
}
