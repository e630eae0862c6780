package pcep

import (
	"math"
	"net/netip"
)

// SetupType is a path setup type (RFC 8408).
type SetupType uint8

// The setup types.
const (
	SetupRSVP SetupType = 0
	SetupSR   SetupType = 1
)

// RP is the Request Parameters object (RFC 5440 §7.4).
type RP struct {
	ID            uint32
	Priority      uint8
	Reoptimise    bool // R
	Bidirectional bool // B
	Loose         bool // O
	WantObjective bool // S, RFC 5541
	ExpandKey     bool // P, RFC 5520
	Compressed    bool // E, RFC 8306
	P2MP          bool // N, RFC 8306
	Fragment      bool // F, RFC 8306: more fragments follow
	Setup         SetupType

	// Step is set between PCEs that take part in a forward search.
	Step  Step
	Stamp Stamp
	// Exact, if not nil, overrides the float32 values of the request's objects.
	Exact *Exact
}

const (
	rpPriority      = 0x0007
	rpReoptimise    = 0x0008
	rpBidirectional = 0x0010
	rpLoose         = 0x0020
	rpWantObjective = 0x0080
	rpExpandKey     = 0x0100
	rpCompressed    = 0x0800
	rpP2MP          = 0x1000
	rpFragment      = 0x2000
)

func (RP) kind() (Class, uint8) { return ClassRP, 1 }

func (r RP) appendTo(b []byte) []byte {
	b = be.AppendUint32(b, uint32(r.Priority&rpPriority)|
		bit[uint32](r.Reoptimise, rpReoptimise)|bit[uint32](r.Bidirectional, rpBidirectional)|
		bit[uint32](r.Loose, rpLoose)|bit[uint32](r.WantObjective, rpWantObjective)|
		bit[uint32](r.ExpandKey, rpExpandKey)|bit[uint32](r.Compressed, rpCompressed)|
		bit[uint32](r.P2MP, rpP2MP)|bit[uint32](r.Fragment, rpFragment))
	b = be.AppendUint32(b, r.ID)
	if r.Setup != SetupRSVP {
		b = appendTLV(b, tlvSetupType, []byte{0, 0, 0, byte(r.Setup)})
	}
	if r.Step.Kind != StepNone {
		b = endTLV(r.Step.appendTo(beginTLV(b, tlvStep)), len(b))
	}
	if r.Stamp != 0 {
		b = endTLV(be.AppendUint64(beginTLV(b, tlvStamp), uint64(r.Stamp)), len(b))
	}
	if r.Exact != nil {
		b = endTLV(r.Exact.appendTo(beginTLV(b, tlvExact)), len(b))
	}
	return b
}

func decodeRP(d []byte) (RP, error) {
	if len(d) < 8 {
		return RP{}, malformed("RP of %d bytes", len(d))
	}
	f := be.Uint32(d)
	r := RP{
		ID: be.Uint32(d[4:]), Priority: uint8(f & rpPriority),
		Reoptimise: f&rpReoptimise != 0, Bidirectional: f&rpBidirectional != 0,
		Loose: f&rpLoose != 0, WantObjective: f&rpWantObjective != 0,
		ExpandKey: f&rpExpandKey != 0, Compressed: f&rpCompressed != 0,
		P2MP: f&rpP2MP != 0, Fragment: f&rpFragment != 0,
	}
	hasSetup := false
	err := walkTLVs(d[8:], func(typ uint16, v []byte) {
		switch typ {
		case tlvSetupType:
			if !hasSetup { // RFC 8408 §4
				r.Setup, hasSetup = SetupType(v[3]), true
			}
		case tlvStep:
			r.Step = decodeStep(v)
		case tlvStamp:
			r.Stamp = Stamp(be.Uint64(v))
		case tlvExact:
			r.Exact = &Exact{be.Uint64(v), be.Uint64(v[8:]), Cost(be.Uint64(v[16:]))}
		}
	})
	return r, err
}

// LeafType says what a P2MP request wants done with some leaves (RFC 8306 §3.3.2).
type LeafType uint32

// The leaf types. PointToPoint stands for the END-POINTS types of RFC 5440, which have none.
const (
	PointToPoint   LeafType = 0
	LeafAdd        LeafType = 1
	LeafRemove     LeafType = 2
	LeafReoptimise LeafType = 3
	LeafKeep       LeafType = 4
)

// EndPoints is the END-POINTS object. Its addresses are of one family, and it
// has exactly one leaf if Type is PointToPoint.
type EndPoints struct {
	Type   LeafType
	Source netip.Addr
	Leaves []netip.Addr
}

// MaxAddrs is how many addresses a sender should put in one EndPoints or
// Unreachable, so that it fits in a fragment.
const MaxAddrs = 2000

func (e EndPoints) kind() (Class, uint8) {
	if e.Type == PointToPoint {
		return ClassEndPoints, family(e.Source, 1)
	}
	return ClassEndPoints, family(e.Source, 3)
}

func (e EndPoints) appendTo(b []byte) []byte {
	if e.Type != PointToPoint {
		b = be.AppendUint32(b, uint32(e.Type))
	}
	return Unreachable(e.Leaves).appendTo(appendAddr(b, e.Source))
}

func decodeEndPoints(o Object) (Body, error) {
	var e EndPoints
	d := o.Data
	if o.Type > 2 {
		e.Type, d = LeafType(be.Uint32(d)), d[4:]
		if e.Type < LeafAdd || e.Type > LeafKeep {
			return nil, Errorf(InconsistentEndPoints, "leaf type %d", e.Type)
		}
	}
	addrs, err := decodeAddrs(d, o.Type)
	if err != nil {
		return nil, err
	}
	if len(addrs) == 0 || e.Type == PointToPoint && len(addrs) != 2 {
		return nil, malformed("%d end points", len(addrs))
	}
	e.Source, e.Leaves = addrs[0], addrs[1:]
	return e, nil
}

// AppendFiltered adds the objects of from, without the leaves of P2MP END-POINTS objects that keep
// rejects. It spares a PCE the decoding of a long list, of which few leaves are its own.
func (s Objects) AppendFiltered(from Objects, keep func(leaf netip.Addr) bool) Objects {
	const typeIPv4, typeIPv6, leafTypeLen = 3, 4, 4
	for o, rest, ok := from.cut(); ok; o, rest, ok = from.cut() {
		size := 4
		if o.Type == typeIPv6 {
			size = 16
		}
		start, leavesAt := len(s), leafTypeLen+size
		if o.Class != ClassEndPoints || o.Type != typeIPv4 && o.Type != typeIPv6 || len(o.Data) < leavesAt || (len(o.Data)-leavesAt)%size != 0 {
			s, from = append(s, from[:HeaderLen+len(o.Data)]...), rest
			continue
		}
		s = append(s, from[:HeaderLen+leavesAt]...)
		for leaves := o.Data[leavesAt:]; len(leaves) > 0; leaves = leaves[size:] {
			if keep(addrFrom(leaves[:size])) {
				s = append(s, leaves[:size]...)
			}
		}
		s, from = endObject(s, start), rest
	}
	return append(s, from...)
}

// Unreachable is the UNREACH-DESTINATION object (RFC 8306 §3.14): addresses of one family.
type Unreachable []netip.Addr

func (u Unreachable) kind() (Class, uint8) {
	if len(u) == 0 {
		return ClassUnreachable, 1
	}
	return ClassUnreachable, family(u[0], 1)
}

func (u Unreachable) appendTo(b []byte) []byte {
	for _, a := range u {
		b = appendAddr(b, a)
	}
	return b
}

func decodeUnreachable(o Object) (Body, error) {
	addrs, err := decodeAddrs(o.Data, o.Type)
	return Unreachable(addrs), err
}

// Bandwidth is the BANDWIDTH object (RFC 5440 §7.7).
type Bandwidth struct {
	// Existing marks the bandwidth of the LSP that is being reoptimised.
	Existing       bool
	BytesPerSecond float32
}

func (w Bandwidth) kind() (Class, uint8) { return ClassBandwidth, 1 + bit[uint8](w.Existing, 1) }

func (w Bandwidth) appendTo(b []byte) []byte {
	return be.AppendUint32(b, math.Float32bits(w.BytesPerSecond))
}

func decodeBandwidth(o Object) (Body, error) {
	return Bandwidth{o.Type == 2, math.Float32frombits(be.Uint32(o.Data))}, nil
}

// MetricType is the T field of a METRIC object.
type MetricType uint8

// The metrics of a path (RFC 5440 §7.8), their sums over a tree (RFC 8306 §3.6.2),
// and the SID depth (RFC 8664 §4.5).
const (
	MetricIGP      MetricType = 1
	MetricTE       MetricType = 2
	MetricHops     MetricType = 3
	MetricTreeIGP  MetricType = 8
	MetricTreeTE   MetricType = 9
	MetricTreeHops MetricType = 10
	MetricSIDDepth MetricType = 11
)

// Metric is the METRIC object.
type Metric struct {
	Type     MetricType
	Bound    bool // B
	Computed bool // C
	Value    float32
}

func (Metric) kind() (Class, uint8) { return ClassMetric, 1 }

func (m Metric) appendTo(b []byte) []byte {
	b = append(b, 0, 0, bit[uint8](m.Bound, 1)|bit[uint8](m.Computed, 2), byte(m.Type))
	return be.AppendUint32(b, math.Float32bits(m.Value))
}

func decodeMetric(o Object) (Body, error) {
	d := o.Data
	return Metric{MetricType(d[3]), d[2]&1 != 0, d[2]&2 != 0, math.Float32frombits(be.Uint32(d[4:]))}, nil
}

// LSPA is the LSP Attributes object (RFC 5440 §7.11).
type LSPA struct {
	ExcludeAny, IncludeAny, IncludeAll uint32
	SetupPriority, HoldingPriority     uint8
	LocalProtection                    bool
	// Enforce is the E flag of RFC 9488. Without it, LocalProtection is only a preference.
	Enforce bool
}

func (LSPA) kind() (Class, uint8) { return ClassLSPA, 1 }

func (l LSPA) appendTo(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, l.ExcludeAny), l.IncludeAny), l.IncludeAll)
	return append(b, l.SetupPriority, l.HoldingPriority, bit[uint8](l.LocalProtection, 1)|bit[uint8](l.Enforce, 2), 0)
}

func decodeLSPA(o Object) (Body, error) {
	d := o.Data
	return LSPA{be.Uint32(d), be.Uint32(d[4:]), be.Uint32(d[8:]), d[12], d[13], d[14]&1 != 0, d[14]&2 != 0}, nil
}

// Objective is the OF object (RFC 5541 §3.1), and its code.
type Objective uint16

// The objective functions.
const (
	MinimumCostPath  Objective = 1
	ShortestPathTree Objective = 7
	MinimumCostTree  Objective = 8
)

func (Objective) kind() (Class, uint8)       { return ClassObjective, 1 }
func (o Objective) appendTo(b []byte) []byte { return append(be.AppendUint16(b, uint16(o)), 0, 0) }

// NoPathVector is the flags of the NO-PATH-VECTOR TLV.
type NoPathVector uint32

// The reasons for having no path.
const (
	PCEUnavailable     NoPathVector = 0x01
	UnknownSource      NoPathVector = 0x04
	KeyExpansionFailed NoPathVector = 0x10 // RFC 5520
	LeavesUnreachable  NoPathVector = 0x80 // RFC 8306 §3.16
)

// NoPath is the NO-PATH object (RFC 5440 §7.5).
type NoPath struct {
	// ChainBroken is Nature of Issue 1: a PCE that the search needed did not do its part.
	ChainBroken bool
	// Unsatisfied is the C flag: the constraints that could not be met follow.
	Unsatisfied bool
	Vector      NoPathVector
	// Domain is the domain at fault where ChainBroken is set. It and Reason
	// travel in private TLVs that others ignore.
	Domain Domain
	Reason string
}

func (NoPath) kind() (Class, uint8) { return ClassNoPath, 1 }

func (n NoPath) appendTo(b []byte) []byte {
	b = append(b, bit[uint8](n.ChainBroken, 1), bit[uint8](n.Unsatisfied, 0x80), 0, 0)
	if n.Vector != 0 {
		b = appendTLV(b, tlvNoPathVector, be.AppendUint32(nil, uint32(n.Vector)))
	}
	if n.Domain != (Domain{}) {
		b = appendTLV(b, tlvDomain, n.Domain.appendTo(nil))
	}
	return appendReason(b, n.Reason)
}

func decodeNoPath(o Object) (Body, error) {
	n := NoPath{ChainBroken: o.Data[0] == 1, Unsatisfied: o.Data[1]&0x80 != 0}
	err := walkTLVs(o.Data[4:], func(typ uint16, v []byte) {
		switch typ {
		case tlvNoPathVector:
			n.Vector = NoPathVector(be.Uint32(v))
		case tlvDomain:
			n.Domain = decodeDomain(v)
		case tlvReason:
			n.Reason = cleanReason(string(v))
		}
	})
	return n, err
}
