// Package query defines a PCE's requests and answers, and their form as PCEP objects.
// The PCE, the searches and the simulator call it, on their own goroutines. Nothing blocks.
package query

import (
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// MaxExclusions is how many XRO subobjects a request may have.
	MaxExclusions = 1024
	// MaxLeaves is the most leaves that any PCE may allow, and so that a step may have.
	MaxLeaves = 200_000
)

// TooManyLeaves returns the refusal of a request with more leaves than a limit.
func TooManyLeaves(limit int) error {
	return pcep.Errorf(pcep.P2MPOutOfMemory, "more leaves than the limit of %d", limit)
}

var errTooManyExclusions = pcep.Errorf(pcep.PolicyViolation, "more than %d exclusions", MaxExclusions)

// Problem is what every PCE in a search must know of the request.
type Problem struct {
	Source netip.Addr
	// Leaves are routers or their interfaces, of the source's family, each once. A P2P problem has one.
	Leaves []netip.Addr
	P2MP   bool
	// SR asks for a label stack.
	SR bool
	ted.Constraints
	// Limit is the highest cost allowed to a leaf; pcep.Infinite for any.
	Limit pcep.Cost
	// Measures are the other metrics to report or to hold within bounds.
	Measures []Measure
}

// Measure is a METRIC object that is a bound, or that asks for the computed value.
type Measure struct {
	pcep.Metric
	Mandatory bool
}

// Request is a client's request.
type Request struct {
	Problem
	// Groups is the END-POINTS objects, each with the RROs and SRROs after it.
	Groups []Group
	// Avoid holds the exclusions that are only desired.
	Avoid []pcep.Hop
	// KeptLeaves are those of leaf type 4.
	KeptLeaves []netip.Addr
}

// Group is leaves of one type, and their old routes.
type Group struct {
	Type   pcep.LeafType
	Leaves []netip.Addr
	Routes []pcep.Route
}

// metricTypes gives each metric's type for a path, and for the sum over a tree.
var metricTypes = [...][2]pcep.MetricType{
	ted.TE:   {pcep.MetricTE, pcep.MetricTreeTE},
	ted.IGP:  {pcep.MetricIGP, pcep.MetricTreeIGP},
	ted.Hops: {pcep.MetricHops, pcep.MetricTreeHops},
	ted.SIDs: {pcep.MetricSIDDepth, pcep.MetricSIDDepth}, // there are no SR trees
}

// metricOf returns the metric that a type measures, and whether it sums it over the tree.
func metricOf(t pcep.MetricType) (m ted.Metric, sum, ok bool) {
	for m, types := range metricTypes {
		if i := slices.Index(types[:], t); i >= 0 {
			return ted.Metric(m), i == 1, true
		}
	}
	return 0, false, false
}

// Needs reports whether the answer depends on a metric.
func (p *Problem) Needs(metric ted.Metric) bool {
	return metric == p.Metric || slices.ContainsFunc(p.Measures, func(m Measure) bool {
		of, _, _ := metricOf(m.Type)
		return of == metric
	})
}

// Goal returns what the problem minimises, and its bounds on each leaf's path.
func (p *Problem) Goal() ted.Goal {
	goal := ted.Goal{Minimise: p.Metric, Bounds: ted.NoBounds(), SR: p.SR}
	if p.Limit != pcep.Infinite {
		goal.Bounds[p.Metric] = p.Limit.Metric()
	}
	for _, m := range p.Measures {
		if of, sum, _ := metricOf(m.Type); m.Bound && !sum {
			goal.Bounds[of] = min(goal.Bounds[of], toUint(float64(m.Value)))
		}
	}
	return goal
}

// Bound adds a bound on each leaf's path.
func (p *Problem) Bound(m ted.Metric, most uint32) {
	bound := pcep.Metric{Type: metricTypes[m][0], Bound: true, Value: float32(most)}
	p.Measures = append(slices.Clip(p.Measures), Measure{bound, true})
}

// LimitDepth holds an SR path to its client's maximum SID depth, which is 0 for none (RFC 8664 §4.5).
func (p *Problem) LimitDepth(msd uint8) error {
	switch asked := p.Goal().Bounds[ted.SIDs]; {
	case !p.SR || msd == 0:
	case asked == ted.Unbounded:
		p.Bound(ted.SIDs, uint32(msd))
	case asked > uint64(msd):
		return pcep.Errorf(pcep.DepthOverSessionMSD, "a SID depth of %d, and the Open's MSD is %d", asked, msd)
	}
	return nil
}

// Rules is all of a problem but its source and leaves. Problems with the same Rules can share a search.
type Rules string

// Rules returns the problem's rules.
func (p *Problem) Rules() Rules {
	u := p.unit(nil, nil)
	return Rules(append(u.Objects.Append(u.RP), byte(p.Source.BitLen())))
}

// Unit writes the problem as a step of a search, with the given leaves in place of its own.
func (p *Problem) Unit(step pcep.Step, leaves []netip.Addr, objects pcep.Objects) pcep.Unit {
	group := Group{Type: pcep.PointToPoint, Leaves: p.Leaves}
	if p.P2MP {
		// END-POINTS needs a leaf, and the source is always reached.
		group.Type, group.Leaves = pcep.LeafAdd, leaves
		if len(leaves) == 0 {
			group.Leaves = []netip.Addr{p.Source}
		}
	}
	// Between PCEs an RRO is a branch that is kept, and an SRRO one that may change.
	for _, hops := range p.Kept {
		group.Routes = append(group.Routes, pcep.Route{Class: pcep.ClassRRO, Hops: hops})
	}
	for _, hops := range p.Old {
		group.Routes = append(group.Routes, pcep.Route{Class: pcep.ClassSRRO, Hops: hops})
	}
	u := p.unit([]Group{group}, objects)
	u.RP.Step = step
	return u
}

// Unit writes a client's request. Without Groups, all its leaves are new.
func (r *Request) Unit() pcep.Unit {
	groups := r.Groups
	if len(groups) == 0 {
		groups = []Group{{Type: pcep.LeafAdd, Leaves: r.Leaves}}
		if !r.P2MP {
			groups[0].Type = pcep.PointToPoint
		}
	}
	p := r.Problem
	p.Exclude = slices.Concat(p.Exclude, r.Avoid)
	u := p.unit(groups, nil)
	u.RP.Compressed = r.P2MP
	u.RP.Reoptimise = slices.ContainsFunc(groups, func(g Group) bool { return len(g.Routes) > 0 })
	return u
}

func (p *Problem) unit(groups []Group, s pcep.Objects) pcep.Unit {
	for _, g := range groups {
		for leaves := range slices.Chunk(g.Leaves, pcep.MaxAddrs) {
			s = s.AppendMandatory(pcep.EndPoints{Type: g.Type, Source: p.Source, Leaves: leaves})
		}
		for _, route := range g.Routes {
			s = s.Append(route)
		}
	}
	lspa := pcep.LSPA{
		ExcludeAny: p.ExcludeAny, IncludeAny: p.IncludeAny, IncludeAll: p.IncludeAll,
		SetupPriority: p.Priority, HoldingPriority: p.Priority,
	}
	if lspa != (pcep.LSPA{}) {
		s = s.AppendMandatory(lspa)
	}
	if p.Bandwidth > 0 {
		s = s.AppendMandatory(pcep.Bandwidth{BytesPerSecond: float32(p.Bandwidth) / 8})
	}
	objective := pcep.Metric{Type: metricTypes[p.Metric][0]}
	computed := pcep.Metric{Type: objective.Type, Computed: true}
	objective.Computed = slices.ContainsFunc(p.Measures, func(m Measure) bool { return m.Metric == computed })
	s = s.AppendMandatory(objective)
	for _, m := range p.Measures {
		if m.Metric == computed {
			continue
		}
		if m.Mandatory {
			s = s.AppendMandatory(m.Metric)
		} else {
			s = s.Append(m.Metric)
		}
	}
	if len(p.Exclude) > 0 {
		s = s.AppendMandatory(pcep.Route{Class: pcep.ClassXRO, Hops: p.Exclude})
	}
	rp := pcep.RP{P2MP: p.P2MP, Exact: &pcep.Exact{Bandwidth: p.Bandwidth, Existing: p.Existing, Limit: p.Limit}}
	if p.SR {
		rp.Setup = pcep.SetupSR
	}
	return pcep.Unit{RP: rp, Objects: s}
}
