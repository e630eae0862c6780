package query

import (
	"errors"
	"math"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// parser collects a request's objects. Fragments may repeat an object; the first counts.
type parser struct {
	Request
	bandwidth, existing *float32
	lspa                bool
	metrics             []Measure
	// maxLeaves bounds each type's count in leaves.
	maxLeaves int
	leaves    [pcep.LeafKeep + 1]int
}

func parse(u pcep.Unit, maxLeaves int) (*parser, error) {
	p := &parser{maxLeaves: maxLeaves}
	p.P2MP, p.SR, p.Limit = u.RP.P2MP, u.RP.Setup == pcep.SetupSR, pcep.Infinite
	step := u.RP.Step.Kind != pcep.StepNone
	for o := range u.Objects.All() {
		if step && (o.Class == pcep.ClassERO || o.Class == pcep.ClassCandidateList || o.Class == pcep.ClassSpecialLinks) {
			break // the search's own state follows
		}
		err := p.add(o)
		// RFC 5440 §7.2: an object that is not understood is ignored unless its P flag is set.
		if err != nil && (o.Mandatory || o.Class == pcep.ClassEndPoints || errors.Is(err, pcep.ErrMalformed)) {
			return nil, err
		}
	}
	if len(p.Groups) == 0 {
		return nil, pcep.Error{Code: pcep.MissingEndPoints}
	}
	if len(p.Exclude)+len(p.Avoid) > MaxExclusions {
		return nil, errTooManyExclusions
	}
	p.finish()
	if e := u.RP.Exact; e != nil {
		p.Bandwidth, p.Existing, p.Limit = e.Bandwidth, e.Existing, min(p.Limit, e.Limit)
	}
	return p, nil
}

// finish turns what was collected into the problem's metric and bandwidths.
func (p *parser) finish() {
	p.chooseMetric()
	if p.bandwidth != nil {
		p.Bandwidth = leastBits(*p.bandwidth)
	}
	p.Existing = p.Bandwidth
	if p.existing != nil { // RFC 5440 §7.7: it is sent only if it differs
		p.Existing = toUint(float64(*p.existing) * 8)
	}
}

func unsupported(format string, args ...any) error {
	return pcep.Errorf(pcep.UnsupportedParameter, format, args...)
}

func (p *parser) add(o pcep.Object) error {
	if o.Class >= pcep.ClassPCE { // from a client, it is someone else's experiment
		return pcep.Errorf(pcep.UnknownObjectClass, "object class %d", o.Class)
	}
	if o.Class == pcep.ClassIRO && len(o.Data) == 0 {
		return nil
	}
	body, err := o.Decode()
	if err != nil {
		return err
	}
	switch b := body.(type) {
	case pcep.LSP: // RFC 8231 §6.4
	case pcep.Vendor:
		if !b.IsColor() { // RFC 7470 §2
			return unsupported("the vendor information of enterprise %d", b.Enterprise)
		}
	case pcep.Association:
		if b.Type != pcep.AssociationSRPolicy && !b.Remove {
			return pcep.Errorf(pcep.UnsupportedAssociation, "type %d", b.Type)
		}
	case pcep.EndPoints:
		return p.addEndPoints(b, o.Mandatory)
	case pcep.Route:
		return p.addRoute(b)
	case pcep.Objective:
		if p.P2MP && b != pcep.ShortestPathTree || !p.P2MP && b != pcep.MinimumCostPath { // RFC 5541 §3.1
			return unsupported("objective function %d; there are 1 for a path and 7 for a tree", b)
		}
	case pcep.LSPA:
		if b.SetupPriority >= ted.Priorities {
			return unsupported("setup priority %d", b.SetupPriority)
		}
		if !p.lspa {
			p.lspa, p.Priority = true, b.SetupPriority
			p.ExcludeAny, p.IncludeAny, p.IncludeAll = b.ExcludeAny, b.IncludeAny, b.IncludeAll
		}
		if b.Enforce && (b.LocalProtection || p.SR) { // RFC 9488 §5
			return unsupported("enforced local protection, or its absence: the TED does not say which links have it")
		}
	case pcep.Bandwidth:
		if !isAmount(b.BytesPerSecond) {
			return unsupported("bandwidth %v", b.BytesPerSecond)
		}
		if b.Existing && p.existing == nil {
			p.existing = &b.BytesPerSecond
		} else if !b.Existing && p.bandwidth == nil {
			p.bandwidth = &b.BytesPerSecond
		}
	case pcep.Metric:
		if _, _, ok := metricOf(b.Type); !ok || b.Type == pcep.MetricSIDDepth && !p.SR || b.Bound && !isAmount(b.Value) {
			return unsupported("metric type %d, value %v", b.Type, b.Value)
		}
		p.addMetric(Measure{b, o.Mandatory})
	default:
		return pcep.Errorf(pcep.UnsupportedObjectClass, "object class %d in a request", o.Class)
	}
	return nil
}

// addMetric keeps the first bound of each type, and the first that is no bound (RFC 5440 §7.8).
func (p *parser) addMetric(m Measure) {
	if !m.Bound {
		m.Value = 0
	}
	if !slices.ContainsFunc(p.metrics, func(o Measure) bool { return o.Type == m.Type && o.Bound == m.Bound }) {
		p.metrics = append(p.metrics, m)
	}
}

func (p *parser) addEndPoints(e pcep.EndPoints, mandatory bool) error {
	switch {
	case !mandatory: // RFC 5440 §7.6
		return pcep.Errorf(pcep.MandatoryFlagClear, "in an END-POINTS object")
	case p.P2MP == (e.Type == pcep.PointToPoint):
		return pcep.Errorf(pcep.InconsistentEndPoints, "the type of END-POINTS does not match the RP's P2MP flag")
	case !p.P2MP && len(p.Groups) > 0: // RFC 5440 §7.6: only the first counts
		return nil
	case p.Source.IsValid() && p.Source != e.Source:
		return pcep.Errorf(pcep.InconsistentEndPoints, "two sources, %v and %v", p.Source, e.Source)
	}
	p.leaves[e.Type] += len(e.Leaves)
	if p.leaves[e.Type] > p.maxLeaves {
		return TooManyLeaves(p.maxLeaves)
	}
	p.Source = e.Source
	p.Groups = append(p.Groups, Group{Type: e.Type, Leaves: e.Leaves})
	return nil
}

func (p *parser) addRoute(r pcep.Route) error {
	switch {
	case (r.Class == pcep.ClassRRO || r.Class == pcep.ClassSRRO) && len(p.Groups) > 0:
		g := &p.Groups[len(p.Groups)-1]
		g.Routes = append(g.Routes, r)
		return nil
	case r.Class != pcep.ClassXRO:
		return pcep.Errorf(pcep.UnsupportedObjectClass, "object class %d at this place in a request", r.Class)
	}
	var err error
	for _, h := range r.Hops {
		byAddress := (h.Kind == pcep.HopPrefix || h.Kind == pcep.HopUnnumbered) && h.Attribute <= pcep.AttributeNode
		switch known := byAddress || h.Kind == pcep.HopSRLG || h.Kind == pcep.HopAS || h.Kind == pcep.HopArea; {
		case known && h.Loose:
			p.Avoid = append(p.Avoid, h)
		case known:
			p.Exclude = append(p.Exclude, h)
		case !h.Loose:
			err = unsupported("the exclusion of %v: only routers, interfaces, SRLGs by number, ASes and areas can be excluded", h)
		}
	}
	return err
}

// chooseMetric minimises the first metric that is not a bound, and otherwise the TE
// metric. A bound on that metric prunes the search.
func (p *parser) chooseMetric() {
	i := slices.IndexFunc(p.metrics, func(m Measure) bool { return !m.Bound })
	if i >= 0 {
		p.Metric, _, _ = metricOf(p.metrics[i].Type)
	}
	for _, m := range p.metrics {
		if of, sum, _ := metricOf(m.Type); m.Bound && of == p.Metric && !sum {
			p.Limit = min(p.Limit, pcep.CostLimit(toUint(float64(m.Value))))
		}
		if m.Bound || m.Computed {
			p.Measures = append(p.Measures, m)
		}
	}
}

func isAmount(f float32) bool { return f >= 0 && f <= math.MaxFloat32 }

// toUint rounds down, and saturates.
func toUint(f float64) uint64 {
	if f >= 1<<64 {
		return math.MaxUint64
	}
	return uint64(f)
}

// leastBits returns the lowest rate that BANDWIDTH would give as bytes. So a link
// of 100 Gb/s meets a request for 100 Gb/s, which a float32 cannot hold.
func leastBits(bytes float32) uint64 {
	halfway := (float64(bytes) + float64(math.Nextafter32(bytes, 0))) / 2
	bits := toUint(math.Ceil(halfway * 8))
	if float32(bits)/8 < bytes && bits < math.MaxUint64 {
		bits++
	}
	return bits
}

// ParseStep reads the problem from a step of a search.
func ParseStep(u pcep.Unit) (*Problem, error) {
	p, err := parse(u, MaxLeaves)
	if err != nil {
		return nil, err
	}
	if p.SR && u.RP.Step.Kind < pcep.StepLinks {
		return nil, pcep.Errorf(pcep.CapabilityNotSupported, "an SR path by the search of an older release; upgrade the source's PCE")
	}
	p.Leaves = p.Groups[0].Leaves
	for _, g := range p.Groups[1:] {
		p.Leaves = append(p.Leaves, g.Leaves...)
	}
	for _, g := range p.Groups {
		for _, r := range g.Routes {
			if r.Class == pcep.ClassRRO {
				p.Kept = append(p.Kept, r.Hops)
			} else {
				p.Old = append(p.Old, r.Hops)
			}
		}
	}
	return &p.Problem, nil
}

// Parse reads a client's request. The error is a pcep.Error, or wraps pcep.ErrMalformed.
func Parse(u pcep.Unit, maxLeaves int) (*Request, error) {
	switch rp := u.RP; {
	case rp.Bidirectional:
		return nil, unsupported("a bidirectional path")
	case rp.Setup > pcep.SetupSR || rp.Setup == pcep.SetupSR && rp.P2MP: // RFC 8408 §4
		return nil, pcep.Errorf(pcep.UnsupportedSetupType, "type %d; a tree can be RSVP-TE, and a path RSVP-TE or SR", rp.Setup)
	}
	p, err := parse(u, maxLeaves)
	if err != nil {
		return nil, err
	}
	if err := p.sortLeaves(u.RP.Reoptimise); err != nil {
		return nil, err
	}
	if err := p.setOldRoutes(); err != nil {
		return nil, err
	}
	return &p.Request, nil
}

// sortLeaves is RFC 8306 §3.9 and §3.10.
func (p *parser) sortLeaves(reoptimise bool) error {
	var hasRoutes [pcep.LeafKeep + 1]bool
	most := slices.Max(p.leaves[:])
	types := make(map[netip.Addr]pcep.LeafType, most)
	p.Leaves = slices.Grow(p.Leaves, max(p.leaves[pcep.LeafAdd], p.leaves[pcep.LeafReoptimise]))
	for _, g := range p.Groups {
		hasRoutes[g.Type] = hasRoutes[g.Type] || len(g.Routes) > 0
		for _, leaf := range g.Leaves {
			if t, seen := types[leaf]; seen && t != g.Type {
				return pcep.Errorf(pcep.InconsistentEndPoints, "%v has leaf types %d and %d", leaf, t, g.Type)
			} else if seen {
				continue
			}
			types[leaf] = g.Type
			if g.Type != pcep.LeafRemove {
				p.Leaves = append(p.Leaves, leaf)
			}
			if g.Type == pcep.LeafKeep {
				p.KeptLeaves = append(p.KeptLeaves, leaf)
			}
		}
	}
	for t := pcep.LeafRemove; t <= pcep.LeafKeep; t++ {
		if p.leaves[t] > 0 && !hasRoutes[t] {
			return pcep.Errorf(pcep.MissingRRO, "for the leaves of type %d", t)
		}
	}
	switch {
	case len(types) == 0:
		return pcep.Errorf(pcep.InconsistentEndPoints, "no leaves")
	case !reoptimise:
	case !p.P2MP && !hasRoutes[pcep.PointToPoint] && p.Existing > 0: // RFC 5440 §7.4.1
		return pcep.Error{Code: pcep.MissingRRO}
	case p.P2MP && slices.Max(p.leaves[pcep.LeafRemove:]) == 0:
		return pcep.Errorf(pcep.NoLeavesToReoptimise, "the R flag is set, but every leaf is new")
	}
	return nil
}
