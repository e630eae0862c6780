package query

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// DomainError says that a domain did not do its part, so no tree can be called the shortest.
type DomainError struct {
	Domain pcep.Domain
	Err    error
}

func (e *DomainError) Error() string { return fmt.Sprintf("domain %v: %v", e.Domain, e.Err) }
func (e *DomainError) Unwrap() error { return e.Err }

// BoundsError says that there are paths to a leaf, and that none is within the bounds.
type BoundsError struct{ Bounds []pcep.Metric }

var metricNames = [...]string{ted.TE: "TE metric", ted.IGP: "IGP metric", ted.Hops: "hops", ted.SIDs: "labels"}

func (e *BoundsError) Error() string {
	var bounds []string
	for _, b := range e.Bounds {
		m, _, _ := metricOf(b.Type)
		bounds = append(bounds, fmt.Sprintf("%.0f %s", b.Value, metricNames[m]))
	}
	return "every path has more than " + strings.Join(bounds, " or ")
}

// WithoutBounds returns the problem without the bounds on metrics that it does not minimise,
// and the error for a leaf that only those keep out of reach. The error is nil if there are none.
func (p Problem) WithoutBounds() (Problem, error) {
	var e BoundsError
	p.Measures = slices.DeleteFunc(slices.Clone(p.Measures), func(m Measure) bool {
		of, sum, _ := metricOf(m.Type)
		if !m.Bound || sum || of == p.Metric {
			return false
		}
		e.Bounds = append(e.Bounds, m.Metric)
		return true
	})
	if e.Bounds == nil {
		return p, nil
	}
	return p, &e
}

// ErrUnknownSource says that the source is not in the domain of the PCE that was asked.
var ErrUnknownSource = errors.New("the source is not a router of this PCE's domain")

// Answer returns the reply to a request that consists of the given objects.
func Answer(rp pcep.RP, objects pcep.Objects) pcep.Unit {
	return pcep.Unit{Objects: objects, RP: pcep.RP{
		Priority: rp.Priority, P2MP: rp.P2MP, Compressed: rp.Compressed, ExpandKey: rp.ExpandKey,
		Setup: rp.Setup, Step: pcep.Step{Kind: rp.Step.Kind},
	}}
}

// Failure returns the NO-PATH reply for a *DomainError, a *BoundsError or
// ErrUnknownSource, and any other error as it is.
func Failure(rp pcep.RP, err error) (pcep.Unit, error) {
	if e, ok := errors.AsType[*BoundsError](err); ok {
		s := pcep.Objects(nil).Append(pcep.NoPath{Unsatisfied: true})
		for _, bound := range e.Bounds {
			s = s.Append(bound)
		}
		return Answer(rp, s), nil
	}
	noPath := pcep.NoPath{Vector: pcep.UnknownSource}
	if e, ok := errors.AsType[*DomainError](err); ok {
		noPath = pcep.NoPath{ChainBroken: true, Vector: pcep.PCEUnavailable, Domain: e.Domain, Reason: e.Err.Error()}
	} else if !errors.Is(err, ErrUnknownSource) {
		return pcep.Unit{}, err
	}
	return Answer(rp, pcep.Objects(nil).Append(noPath)), nil
}

// Failed returns the error that Failure wrote into a reply, or nil.
func Failed(reply pcep.Unit) error {
	for o := range reply.Objects.All() { // it is the first object, and a relay should read no further
		if o.Class != pcep.ClassNoPath {
			break
		}
		body, err := o.Decode()
		if err != nil {
			return err
		}
		if n := body.(pcep.NoPath); n.ChainBroken {
			return &DomainError{n.Domain, errors.New(n.Reason)}
		} else if n.Vector&pcep.UnknownSource != 0 {
			return ErrUnknownSource
		}
	}
	return nil
}

// Reply writes a tree as RFC 5440 §6.5 and RFC 8306 §3.5 lay it out. exact adds the private segment list.
func (r *Request) Reply(rp pcep.RP, t *Tree, exact bool) pcep.Unit {
	s := make(pcep.Objects, 0, 128*len(t.Segments))
	objective := pcep.MinimumCostPath
	switch {
	case r.P2MP:
		s, objective = appendUnreachable(r.AppendTree(s, t, rp.Compressed), t), pcep.ShortestPathTree
	case len(t.Reached) == 0:
		s = s.Append(pcep.NoPath{})
	default:
		s = s.Append(r.ERO(t.Source, t.Segments))
	}
	if len(t.Reached) == 0 {
		return Answer(rp, s)
	}
	if rp.WantObjective {
		s = s.Append(objective)
	}
	for _, m := range r.Measures {
		if m.Computed {
			s = s.Append(pcep.Metric{Type: m.Type, Computed: true, Value: float32(t.Measure(m.Type))})
		}
	}
	if exact {
		s = AppendSegments(s, t.Segments).AppendCandidates(t.Routers.Candidates())
	}
	return Answer(rp, s)
}

// ERO returns the route of a path, given its first router and its segments.
func (p *Problem) ERO(source netip.Addr, path []pcep.Segment) pcep.Route {
	hops := make([]pcep.Hop, 0, len(path))
	if !p.SR {
		hops = append(hops, pcep.AddrHop(source))
	}
	for i := range path {
		if s := &path[i]; p.SR {
			hops = append(hops, pcep.Hop{Kind: pcep.HopLabel, ID: s.SID})
		} else {
			hops = append(hops, s.Link, pcep.AddrHop(s.To))
		}
	}
	return pcep.Route{Class: pcep.ClassERO, Hops: hops}
}

// AppendTree adds the END-POINTS of each group, and the routes to those of its leaves that the tree reaches.
func (r *Request) AppendTree(s pcep.Objects, t *Tree, compressed bool) pcep.Objects {
	route := pcep.Route{Class: pcep.ClassERO}
	routed := make([]bool, len(t.Segments))
	isShared := func(segment int) bool {
		was := routed[segment]
		routed[segment] = compressed
		return was
	}
	written := make(map[netip.Addr]bool, len(r.Leaves))
	for _, g := range r.Groups {
		leaves := make([]netip.Addr, 0, len(g.Leaves))
		for _, leaf := range g.Leaves {
			if !written[leaf] && (g.Type == pcep.LeafRemove || t.has(leaf)) {
				leaves, written[leaf] = append(leaves, leaf), true
			}
		}
		for leaves := range slices.Chunk(leaves, pcep.MaxAddrs) {
			s = s.Append(pcep.EndPoints{Type: g.Type, Source: r.Source, Leaves: leaves})
			if g.Type == pcep.LeafRemove {
				continue
			}
			for _, leaf := range leaves {
				route.Hops = t.route(route.Hops, leaf, isShared)
				s = s.Append(route)
				if compressed {
					route.Class = pcep.ClassSERO
				}
			}
		}
	}
	return s
}

// appendUnreachable is RFC 8306 §3.16.
func appendUnreachable(s pcep.Objects, t *Tree) pcep.Objects {
	if len(t.Unreachable) > 0 {
		s = s.Append(pcep.NoPath{Vector: pcep.LeavesUnreachable})
	}
	for leaves := range slices.Chunk(t.Unreachable, pcep.MaxAddrs) {
		s = s.Append(pcep.Unreachable(leaves))
	}
	return s
}

// AppendSegments adds segments as one or more SegmentList objects.
func AppendSegments(s pcep.Objects, segments []pcep.Segment) pcep.Objects {
	for part := range slices.Chunk(segments, pcep.MaxSegments) {
		s = s.Append(pcep.SegmentList(part))
	}
	return s
}

// ParseReply reads the reply to an RSVP-TE request, as a client with FeatureExact
// gets it. It checks that the standard routes say the same as the segment list.
func (r *Request) ParseReply(reply pcep.Unit) (*Tree, error) {
	if err := Failed(reply); err != nil {
		return nil, err
	}
	segments, err := reply.Objects.Segments(nil)
	if err != nil {
		return nil, err
	}
	lists, err := pcep.Find[pcep.CandidateList](reply.Objects)
	if err != nil {
		return nil, err
	}
	t, err := RoutersIn(slices.Concat(lists...)).NewTree(r.Source, r.Leaves, segments)
	if err != nil {
		return nil, err
	}
	routed := make([]bool, len(t.Segments))
	for o := range reply.Objects.All() {
		if o.Class != pcep.ClassERO && o.Class != pcep.ClassSERO {
			continue
		}
		body, err := o.Decode()
		if err != nil {
			return nil, err
		}
		for hops := body.(pcep.Route).Hops; len(hops) > 2; hops = hops[2:] {
			i, ok := t.segmentTo(hops[2].Addr)
			if !ok || t.Segments[i].From != hops[0].Addr || t.Segments[i].Link != hops[1] {
				return nil, fmt.Errorf("the reply's route over %v is not in its segment list", hops[1])
			}
			routed[i] = true
		}
	}
	if i := slices.Index(routed, false); i >= 0 {
		return nil, fmt.Errorf("no route in the reply reaches %v", t.Segments[i].To)
	}
	return t, nil
}
