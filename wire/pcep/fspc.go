package pcep

import (
	"math"
	"net/netip"
	"slices"
	"time"
)

// Features is what a speaker announces of forward search in its Open.
type Features uint32

// The features.
const (
	// FeatureExact: the speaker reads Exact and SegmentList. A client may set it alone.
	FeatureExact Features = 1 << iota
	// FeatureSequential: the speaker is a PCE that takes part in the draft's search.
	FeatureSequential
	// FeatureParallel: the PCE also answers StepRound.
	FeatureParallel
)

// StepKind says which part of a forward search a request or reply is. Any kind
// but StepNone is the draft's F flag.
type StepKind uint8

// The kinds of step.
const (
	StepNone StepKind = iota
	// StepSequential carries the result path list and the candidate list (draft §5.2).
	StepSequential
	// StepRound carries a domain's entry costs, or the exit costs that follow from them.
	StepRound
	// StepExpand asks a domain for the hops behind the special links that the tree uses.
	StepExpand
	// StepConfirm asks a domain for nothing but its Stamp.
	StepConfirm
	// StepLinks asks a domain for the special links from some entries, with all their metrics.
	StepLinks
	// StepSegments asks a domain for the segments behind some of those special links.
	StepSegments
	// StepFollow asks a domain where a label stack leads.
	StepFollow
)

// Stamp is the RP TLV with which a PCE marks its answer to a step. Two answers with
// the same stamp come from the same topology and policy. 0 is no stamp.
type Stamp uint64

// Step is the RP TLV that holds the draft's F and T flags (§7.1), whose own bits
// RFC 8306 has since taken.
type Step struct {
	Kind StepKind
	// Transfer is the draft's T flag: this reply passes the search on, and does not end it.
	Transfer bool
	// Rewind asks that a transfer go all the way back to the source's PCE.
	Rewind bool
	// Depth counts the requests that this one is nested in.
	Depth uint16
	// Patience is how long the sender waits without a reply or a StillWaiting.
	Patience time.Duration
	// Route runs from the source's domain to the domain that the step is for.
	Route []Domain
}

const (
	stepTransfer = 0x80
	stepRewind   = 0x40
)

func (s Step) appendTo(b []byte) []byte {
	b = append(b, byte(s.Kind), bit[uint8](s.Transfer, stepTransfer)|bit[uint8](s.Rewind, stepRewind))
	b = be.AppendUint32(be.AppendUint16(b, s.Depth), uint32(s.Patience/time.Millisecond))
	for _, d := range s.Route {
		b = d.appendTo(b)
	}
	return b
}

func decodeStep(v []byte) Step {
	if StepKind(v[0]) == StepNone {
		return Step{}
	}
	s := Step{
		Kind: StepKind(v[0]), Transfer: v[1]&stepTransfer != 0, Rewind: v[1]&stepRewind != 0,
		Depth: be.Uint16(v[2:]), Patience: time.Duration(be.Uint32(v[4:])) * time.Millisecond,
	}
	s.Route = slices.Grow(s.Route, len(v[8:])/domainLen)
	for v = v[8:]; len(v) >= domainLen; v = v[domainLen:] {
		s.Route = append(s.Route, decodeDomain(v))
	}
	return s
}

// Exact is the RP TLV that gives as integers what BANDWIDTH and METRIC round to 24 bits.
type Exact struct {
	Bandwidth uint64 // bits per second
	Existing  uint64 // bits per second that the old routes hold
	Limit     Cost   // the highest cost allowed to any leaf
}

func (e *Exact) appendTo(b []byte) []byte {
	return be.AppendUint64(be.AppendUint64(be.AppendUint64(b, e.Bandwidth), e.Existing), uint64(e.Limit))
}

// Cost is the exact cost of a path: the sum of its metrics in the high 48 bits,
// and the number of its links of metric 0 in the low 16. So every link costs
// something, and no tie between two domains can close a loop.
type Cost uint64

// Infinite is the cost of a node that is not reached, and the limit that allows any path.
const Infinite Cost = math.MaxUint64

const costShift = 16

// LinkCost returns the cost of one link.
func LinkCost(metric uint32) Cost { return max(Cost(metric)<<costShift, 1) }

// CostLimit returns the highest Cost whose metric is at most the given one.
func CostLimit(metric uint64) Cost {
	return Cost(min(metric, Infinite.Metric())<<costShift | (1<<costShift - 1))
}

// Metric returns the sum of the path's metrics.
func (c Cost) Metric() uint64 { return uint64(c >> costShift) }

// Add returns the sum, or Infinite if it overflows.
func (c Cost) Add(d Cost) Cost {
	if c+d < c {
		return Infinite
	}
	return c + d
}

// PCE is the PCE object (draft §7.2).
type PCE struct{ Addr netip.Addr }

func (p PCE) kind() (Class, uint8)     { return ClassPCE, family(p.Addr, 1) }
func (p PCE) appendTo(b []byte) []byte { return appendAddr(b, p.Addr) }

func decodePCE(o Object) (PCE, error) {
	if o.Type == 1 && len(o.Data) == 4 || o.Type == 2 && len(o.Data) == 16 {
		return PCE{addrFrom(o.Data)}, nil
	}
	return PCE{}, malformed("PCE object of type %d and %d bytes", o.Type, len(o.Data))
}

// NodeFlags is the flags of the Node Flags object (draft §7.4).
type NodeFlags uint16

// The flags. The draft's figure calls the last N, and its text T.
const (
	NodeDestination NodeFlags = 0x8000 >> iota // D
	NodeSource                                 // S
	NodeEntry                                  // I
	NodeExit                                   // E
	NodeOnTree                                 // T
)

// NodeInterface is a private flag. The candidate's Node is a leaf that is no router ID, but
// an interface of the router Previous. Such a candidate has no cost.
const NodeInterface NodeFlags = 0x0001

// Visit is a domain that must expand a node, and the domain that said so.
type Visit struct{ Domain, By Domain }

// VisitRoom makes the Visits of many candidates with few allocations. The zero one is ready.
type VisitRoom struct{ free []Visit }

// Take returns n zero visits, or nil for none. Appending to them disturbs no others.
func (r *VisitRoom) Take(n int) []Visit {
	const batch = 16
	if n == 0 {
		return nil
	}
	if n > len(r.free) {
		r.free = make([]Visit, max(n, batch))
	}
	visits := r.free[:n:n]
	r.free = r.free[n:]
	return visits
}

// Candidate is an entry of the candidate node list or of the result path list
// (draft §7.3): an ERO of the previous hop and the node, perhaps a PCE object, and
// a Node Flags object, whose private TLV holds the fields from Cost on.
type Candidate struct {
	Node netip.Addr
	// Previous is not valid for the source, nor for a node that is not yet reached.
	Previous netip.Addr
	// PCE, if valid, is the address of the PCE for the next visit.
	PCE   netip.Addr
	Flags NodeFlags

	Cost Cost
	// Via is the domain that found the special link from Previous.
	Via Domain
	// Visits lists the domains that hold the node. The first Done of them have expanded it.
	Visits []Visit
	Done   uint16
}

func (c *Candidate) appendTo(b []byte) []byte {
	start := len(b)
	b = beginObject(b, ClassERO, 1)
	if c.Previous.IsValid() {
		b = appendAddrHop(b, c.Previous, false)
	}
	b = endObject(appendAddrHop(b, c.Node, true), start) // a special link is not one hop
	if c.PCE.IsValid() {
		b = endObject(appendAddr(beginObject(b, ClassPCE, family(c.PCE, 1)), c.PCE), len(b))
	}
	start = len(b)
	b = be.AppendUint32(beginObject(b, ClassNodeFlags, 1), uint32(c.Flags)<<16)
	tlv := len(b)
	b = be.AppendUint64(beginTLV(b, tlvNodeState), uint64(c.Cost))
	b = be.AppendUint32(c.Via.appendTo(b), uint32(c.Done))
	for _, v := range c.Visits {
		b = v.By.appendTo(v.Domain.appendTo(b))
	}
	return endObject(endTLV(b, tlv), start)
}

// readERO starts a candidate.
func (c *Candidate) readERO(d []byte) error {
	*c = Candidate{}
	for len(d) > 0 {
		addr, rest, err := cutAddrHop(d)
		if err != nil {
			return err
		}
		c.Previous, c.Node, d = c.Node, addr, rest
	}
	return nil
}

// readFlags ends a candidate. It cuts its visits from room.
func (c *Candidate) readFlags(d []byte, room *VisitRoom) error {
	if len(d) < 4 || !c.Node.IsValid() {
		return malformed("Node Flags without flags or without a node")
	}
	c.Flags, c.Cost = NodeFlags(be.Uint16(d)), Infinite
	err := walkTLVs(d[4:], func(typ uint16, v []byte) {
		if typ != tlvNodeState {
			return
		}
		c.Cost, c.Via, c.Done = Cost(be.Uint64(v)), decodeDomain(v[8:]), be.Uint16(v[18:])
		v = v[20:]
		c.Visits = room.Take(len(v) / (2 * domainLen))
		for i := range c.Visits {
			c.Visits[i], v = Visit{decodeDomain(v), decodeDomain(v[domainLen:])}, v[2*domainLen:]
		}
	})
	if err == nil && int(c.Done) > len(c.Visits) {
		return malformed("%d of %d visits done", c.Done, len(c.Visits))
	}
	return err
}

// CandidateList is the Candidate Node List object.
type CandidateList []Candidate

func (CandidateList) kind() (Class, uint8) { return ClassCandidateList, 1 }

func (l CandidateList) appendTo(b []byte) []byte {
	for i := range l {
		b = l[i].appendTo(b)
	}
	return b
}

func decodeCandidateList(o Object) (Body, error) {
	l, err := readCandidates(nil, o.Data, true)
	return CandidateList(l), err
}

// maxListLen is where a list object is cut, so that fragments fill well.
const maxListLen = 16000

// AppendCandidates adds those that are on the tree as the result path list, and
// the others as Candidate Node List objects (draft §7.5).
func (s Objects) AppendCandidates(all []Candidate) Objects {
	for i := range all {
		if all[i].Flags&NodeOnTree != 0 {
			s = all[i].appendTo(s)
		}
	}
	start := -1
	for i := range all {
		if all[i].Flags&NodeOnTree != 0 {
			continue
		}
		if start < 0 || len(s)-start > maxListLen {
			start, s = len(s), beginObject(s, ClassCandidateList, 1)
		}
		s = endObject(all[i].appendTo(s), start)
	}
	return s
}

// Candidates appends to dst what AppendCandidates wrote, and skips other objects.
func (s Objects) Candidates(dst []Candidate) ([]Candidate, error) {
	return readCandidates(dst, s, false)
}

func readCandidates(dst []Candidate, s Objects, nested bool) ([]Candidate, error) {
	var (
		c    Candidate
		room VisitRoom
	)
	for len(s) > 0 {
		o, rest, ok := s.cut()
		if !ok {
			return nil, s.Check()
		}
		var err error
		s = rest
		switch {
		case o.Class == ClassERO && !c.Node.IsValid():
			err = c.readERO(o.Data)
		case o.Class == ClassPCE:
			var p PCE
			p, err = decodePCE(o)
			c.PCE = p.Addr
		case o.Class == ClassNodeFlags:
			err = c.readFlags(o.Data, &room)
			dst, c = append(dst, c), Candidate{}
		case o.Class == ClassCandidateList && !nested:
			dst, err = readCandidates(dst, o.Data, true)
		case o.Class == ClassERO || o.Class == ClassCandidateList:
			err = malformed("object of class %d out of place among candidates", o.Class)
		}
		if err != nil {
			return nil, err
		}
	}
	if c.Node.IsValid() {
		return nil, malformed("candidate %v has no Node Flags", c.Node)
	}
	return dst, nil
}

// Segment is one edge of a tree: a link, or several behind a path key.
type Segment struct {
	From, To netip.Addr
	// Link names the link by an interface, or is a path key.
	Link Hop
	// Domain is the domain that chose the segment.
	Domain Domain
	// Enters is To's domain if that is another, and otherwise zero.
	Enters Domain
	// Cost is from the source to To.
	Cost Cost
	// TE, IGP and Hops are the segment's own metrics. A domain that hides its
	// hops gives only those that the request names.
	TE, IGP uint64
	Hops    uint16
	// Old is set where the request's old routes use the whole segment, and Kept
	// where those that must not change do.
	Old, Kept bool
	// SID is the link's adjacency label, or 0.
	SID uint32
}

// SegmentList is a private object: a domain's part of a tree, or a whole tree with exact costs.
type SegmentList []Segment

// MaxSegments is how many segments a sender should put in one SegmentList.
const MaxSegments = 250

const (
	segmentFixedLen = 48
	shortestSegment = 3*8 + segmentFixedLen
)

func (SegmentList) kind() (Class, uint8) { return ClassSegmentList, 1 }

func (l SegmentList) appendTo(b []byte) []byte {
	for i := range l {
		s := &l[i]
		b = appendAddrHop(s.Link.appendTo(appendAddrHop(b, s.From, false)), s.To, false)
		b = be.AppendUint64(be.AppendUint64(be.AppendUint64(s.Domain.appendTo(b), uint64(s.Cost)), s.TE), s.IGP)
		b = append(be.AppendUint16(b, s.Hops), 0, bit[uint8](s.Old, 1)|bit[uint8](s.Kept, 2))
		b = s.Enters.appendTo(be.AppendUint32(b, s.SID))
	}
	return b
}

func decodeSegmentList(o Object) (Body, error) {
	l, err := readSegments(make(SegmentList, 0, len(o.Data)/shortestSegment), o.Data)
	return SegmentList(l), err
}

// Segments appends to dst the segments of every SegmentList, and skips other objects.
func (s Objects) Segments(dst []Segment) (_ []Segment, err error) {
	most := 0
	for o := range s.All() {
		if o.Class == ClassSegmentList {
			most += len(o.Data) / shortestSegment
		}
	}
	dst = slices.Grow(dst, most)
	for o := range s.All() {
		switch {
		case o.Class != ClassSegmentList:
		case o.Type != 1:
			_, err = o.Decode()
		default:
			dst, err = readSegments(dst, o.Data)
		}
		if err != nil {
			return nil, err
		}
	}
	return dst, nil
}

func readSegments(dst []Segment, d []byte) (_ []Segment, err error) {
	for ; len(d) > 0; d = d[segmentFixedLen:] {
		dst = append(dst, Segment{})
		s := &dst[len(dst)-1]
		if s.From, d, err = cutAddrHop(d); err != nil {
			return nil, err
		}
		if s.Link, d, err = cutHop(d); err != nil {
			return nil, err
		}
		if s.To, d, err = cutAddrHop(d); err != nil {
			return nil, err
		}
		if len(d) < segmentFixedLen {
			return nil, malformed("the segment to %v is cut short", s.To)
		}
		s.Domain, s.Cost, s.TE, s.IGP = decodeDomain(d), Cost(be.Uint64(d[8:])), be.Uint64(d[16:]), be.Uint64(d[24:])
		s.Hops, s.Old, s.Kept = be.Uint16(d[32:]), d[35]&1 != 0, d[35]&2 != 0
		s.SID, s.Enters = be.Uint32(d[36:]), decodeDomain(d[40:])
	}
	return dst, nil
}
