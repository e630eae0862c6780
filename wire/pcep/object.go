package pcep

import (
	"fmt"
	"iter"
	"net/netip"
)

// Class is an Object-Class.
type Class uint8

// The object classes. Those from 248 up are in RFC 8356's experimental range.
const (
	ClassOpen          Class = 1
	ClassRP            Class = 2
	ClassNoPath        Class = 3
	ClassEndPoints     Class = 4
	ClassBandwidth     Class = 5
	ClassMetric        Class = 6
	ClassERO           Class = 7
	ClassRRO           Class = 8
	ClassLSPA          Class = 9
	ClassIRO           Class = 10
	ClassSVEC          Class = 11
	ClassNotification  Class = 12
	ClassError         Class = 13
	ClassLoadBalancing Class = 14
	ClassClose         Class = 15
	ClassPathKey       Class = 16
	ClassXRO           Class = 17
	ClassObjective     Class = 21
	ClassUnreachable   Class = 28
	ClassSERO          Class = 29
	ClassSRRO          Class = 30
	ClassBranchNodes   Class = 31
	ClassLSP           Class = 32
	ClassSRP           Class = 33
	ClassVendor        Class = 34
	ClassAssociation   Class = 40
	ClassS2LS          Class = 41
	ClassPCE           Class = 248
	ClassCandidateList Class = 249
	ClassNodeFlags     Class = 250
	ClassSegmentList   Class = 251
	ClassSpecialLinks  Class = 252
	ClassForest        Class = 253
)

// Body is the decoded content of an object. Its implementations are the object
// types of this package, used by value.
type Body interface {
	kind() (Class, uint8)
	appendTo(b []byte) []byte
}

// Object is an object whose header is parsed and whose body is not. It is itself
// a Body, for sending what this package has no type for.
type Object struct {
	Class     Class
	Type      uint8
	Mandatory bool // the P flag
	Data      []byte
}

func (o Object) kind() (Class, uint8)     { return o.Class, o.Type }
func (o Object) appendTo(b []byte) []byte { return append(b, o.Data...) }

// Objects is a run of encoded objects.
type Objects []byte

const flagProcessing = 0x02

// Append adds an object with its P flag clear. An object that is too long is
// marked so that Check, and any attempt to send it, fails.
func (s Objects) Append(b Body) Objects { return s.append(b, false) }

// AppendMandatory is Append with the P flag set.
func (s Objects) AppendMandatory(b Body) Objects { return s.append(b, true) }

func (s Objects) append(b Body, mandatory bool) Objects {
	class, typ := b.kind()
	start := len(s)
	s = endObject(b.appendTo(beginObject(s, class, typ)), start)
	if mandatory {
		s[start+1] |= flagProcessing
	}
	return s
}

func beginObject(b []byte, class Class, typ uint8) []byte {
	return append(b, byte(class), typ<<4, 0, 0)
}

// endObject fills in the length of the object at start, or leaves it zero if it does not fit.
func endObject(b []byte, start int) []byte {
	if n := len(b) - start; n <= MaxMessageLen {
		be.PutUint16(b[start+2:], uint16(n))
	}
	return b
}

// lenAt returns the length of the object at an offset, or 0 if it is bad.
func (s Objects) lenAt(at int) int {
	if len(s)-at < HeaderLen {
		return 0
	}
	if n := int(s[at+2])<<8 | int(s[at+3]); n%4 == 0 && n <= len(s)-at {
		return n
	}
	return 0
}

// cut returns the first object and the rest.
func (s Objects) cut() (o Object, rest Objects, ok bool) {
	n := s.lenAt(0)
	if n == 0 {
		return o, s, false
	}
	return Object{Class(s[0]), s[1] >> 4, s[1]&flagProcessing != 0, s[HeaderLen:n:n]}, s[n:], true
}

// Check reports whether the objects' lengths add up (RFC 5440 §7.2).
func (s Objects) Check() error {
	for at := 0; at < len(s); {
		n := s.lenAt(at)
		if n == 0 {
			return malformed("an object of class %d has a bad length", s[at])
		}
		at += n
	}
	return nil
}

// All yields the objects, up to the first that fails Check.
func (s Objects) All() iter.Seq[Object] {
	return func(yield func(Object) bool) {
		for o, rest, ok := s.cut(); ok && yield(o); {
			o, rest, ok = rest.cut()
		}
	}
}

// Find returns every object of type T. It decodes only objects of that type's class.
func Find[T Body](s Objects) ([]T, error) {
	var (
		zero  T
		found []T
	)
	class, _ := zero.kind()
	for o := range s.All() {
		if o.Class != class {
			continue
		}
		b, err := o.Decode()
		if err != nil {
			return nil, err
		}
		if t, ok := b.(T); ok {
			found = append(found, t)
		}
	}
	return found, nil
}

// decoder describes a class: its highest Object-Type, its shortest body, and
// how to parse it. decode is nil for a class that is known but not supported.
type decoder struct {
	types  uint8
	minLen int
	decode func(Object) (Body, error)
}

var decoders = [256]decoder{
	ClassOpen:          {1, 4, decodeOpen},
	ClassRP:            {1, 8, func(o Object) (Body, error) { return decodeRP(o.Data) }},
	ClassNoPath:        {1, 4, decodeNoPath},
	ClassEndPoints:     {4, 8, decodeEndPoints},
	ClassBandwidth:     {2, 4, decodeBandwidth},
	ClassMetric:        {1, 8, decodeMetric},
	ClassERO:           {1, 0, decodeRoute},
	ClassRRO:           {1, 0, decodeRoute},
	ClassLSPA:          {1, 16, decodeLSPA},
	ClassIRO:           {types: 1},
	ClassSVEC:          {types: 1},
	ClassNotification:  {1, 4, decodeNotification},
	ClassError:         {1, 4, decodeError},
	ClassLoadBalancing: {types: 1},
	ClassClose:         {1, 4, func(o Object) (Body, error) { return Close{CloseReason(o.Data[3])}, nil }},
	ClassPathKey:       {1, 8, decodeRoute},
	ClassXRO:           {1, 4, decodeRoute},
	ClassObjective:     {1, 4, func(o Object) (Body, error) { return Objective(be.Uint16(o.Data)), nil }},
	ClassUnreachable:   {2, 0, decodeUnreachable},
	ClassSERO:          {1, 0, decodeRoute},
	ClassSRRO:          {1, 0, decodeRoute},
	ClassBranchNodes:   {types: 2},
	ClassLSP:           {1, 4, decodeLSP},
	ClassSRP:           {1, 8, decodeSRP},
	ClassVendor:        {1, 4, decodeVendor},
	ClassAssociation:   {2, 12, decodeAssociation},
	ClassS2LS:          {1, 4, func(o Object) (Body, error) { return S2LS{LSPStatus(o.Data[3] & statusMask)}, nil }},
	ClassPCE:           {2, 4, func(o Object) (Body, error) { return decodePCE(o) }},
	ClassCandidateList: {1, 0, decodeCandidateList},
	ClassNodeFlags:     {types: 1}, // has a meaning only as part of a Candidate
	ClassSegmentList:   {1, 0, decodeSegmentList},
	ClassSpecialLinks:  {1, 12, decodeSpecialLinks},
	ClassForest:        {1, domainLen, decodeForest},
}

// Decode parses the body. The error wraps [ErrMalformed], or is the [Error] that
// RFC 5440 §7.2 asks for when an object that is not understood is mandatory.
func (o Object) Decode() (Body, error) {
	d := decoders[o.Class]
	switch {
	case d.types == 0:
		return nil, Errorf(UnknownObjectClass, "object class %d", o.Class)
	case o.Type == 0 || o.Type > d.types:
		return nil, Errorf(UnknownObjectType, "type %d of object class %d", o.Type, o.Class)
	case d.decode == nil:
		return nil, Errorf(UnsupportedObjectClass, "object class %d", o.Class)
	case len(o.Data) < d.minLen:
		return nil, malformed("object of class %d with a body of %d bytes", o.Class, len(o.Data))
	}
	b, err := d.decode(o)
	if err != nil {
		return nil, fmt.Errorf("object of class %d: %w", o.Class, err)
	}
	return b, nil
}

// The TLV types. Those from 65520 up are in RFC 8356's experimental range, clear
// of the low values that vendors already use.
const (
	tlvNoPathVector     = 1
	tlvOverloadDuration = 2
	tlvObjectives       = 4
	tlvP2MPCapable      = 6
	tlvStateful         = 16
	tlvName             = 17
	tlvIdentifiers4     = 18
	tlvIdentifiers6     = 19
	tlvLSPError         = 20
	tlvSpeaker          = 24
	tlvSRCapability     = 26
	tlvSetupType        = 28
	tlvTreeIdentifiers4 = 32
	tlvTreeIdentifiers6 = 33
	tlvSetupTypes       = 34
	tlvCapability       = 65520
	tlvStep             = 65521
	tlvExact            = 65522
	tlvNodeState        = 65523
	tlvDomain           = 65524
	tlvReason           = 65525
	tlvChange           = 65526
	tlvStamp            = 65527
)

func beginTLV(b []byte, typ uint16) []byte { return append(be.AppendUint16(b, typ), 0, 0) }

// endTLV fills in the length of the TLV at start, and pads it.
func endTLV(b []byte, start int) []byte {
	n := len(b) - start - 4
	be.PutUint16(b[start+2:], uint16(n))
	return append(b, make([]byte, -n&3)...)
}

func appendTLV(b []byte, typ uint16, value []byte) []byte {
	return endTLV(append(beginTLV(b, typ), value...), len(b))
}

func tlvMinLen(typ uint16) int {
	switch typ {
	case tlvNoPathVector, tlvOverloadDuration, tlvSRCapability, tlvSetupType, tlvStateful, tlvLSPError:
		return 4
	case tlvStep, tlvDomain, tlvStamp:
		return 8
	case tlvChange, tlvIdentifiers4, tlvTreeIdentifiers4:
		return 16
	case tlvTreeIdentifiers6:
		return 40
	case tlvIdentifiers6:
		return 52
	case tlvNodeState:
		return 20
	case tlvExact:
		return 24
	}
	return 0
}

// walkTLVs calls visit with each TLV's value, which is at least tlvMinLen long.
func walkTLVs(b []byte, visit func(typ uint16, v []byte)) error {
	for len(b) > 0 {
		if len(b) < 4 {
			return malformed("%d bytes after the last TLV", len(b))
		}
		typ, n := be.Uint16(b), int(be.Uint16(b[2:]))
		if 4+n > len(b) || n < tlvMinLen(typ) {
			return malformed("TLV %d of length %d", typ, n)
		}
		visit(typ, b[4:4+n])
		b = b[min(4+(n+3)&^3, len(b)):]
	}
	return nil
}

// appendAddr appends 4 bytes for IPv4, and otherwise 16.
func appendAddr(b []byte, a netip.Addr) []byte {
	if a.Is4() {
		v := a.As4()
		return append(b, v[:]...)
	}
	v := a.As16()
	return append(b, v[:]...)
}

// addrFrom converts 4 or 16 bytes.
func addrFrom(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}

// family returns v4 for an IPv4 address, and otherwise the next number.
func family(a netip.Addr, v4 uint8) uint8 {
	if a.Is4() {
		return v4
	}
	return v4 + 1
}

// decodeAddrs parses a list of addresses. Odd Object-Types are IPv4 in every class.
func decodeAddrs(b []byte, objectType uint8) ([]netip.Addr, error) {
	size := 16
	if objectType%2 == 1 {
		size = 4
	}
	if len(b)%size != 0 {
		return nil, malformed("%d bytes of %d-byte addresses", len(b), size)
	}
	addrs := make([]netip.Addr, 0, len(b)/size)
	for ; len(b) > 0; b = b[size:] {
		addrs = append(addrs, addrFrom(b[:size]))
	}
	return addrs, nil
}

func bit[T ~uint8 | ~uint16 | ~uint32](set bool, mask T) T {
	if set {
		return mask
	}
	return 0
}
