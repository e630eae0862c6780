package bgp

import (
	"encoding/binary"
	"errors"
	"slices"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// A segment is an AS_SEQUENCE or an AS_CONFED_SEQUENCE.
type segment struct {
	confederation bool
	numbers       []uint32
}

// decodeASPath reads AS_PATH or AS4_PATH (RFC 7606 §7.2).
func decodeASPath(b []byte, as4, internal bool) (segments []segment, _ error) {
	size := 2
	if as4 {
		size = 4
	}
	for len(b) > 0 {
		switch {
		case len(b) < 2 || b[1] == 0 || len(b) < 2+size*int(b[1]):
			return nil, errors.New("a segment is empty or cut short")
		case b[0] == packet.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ && !internal: // RFC 5065 §5
			return nil, errors.New("a confederation's segment from outside")
		case b[0] != packet.BGP_ASPATH_ATTR_TYPE_SEQ && b[0] != packet.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ: // RFC 9774
			return nil, errors.New("a segment is not a sequence")
		}
		s, end := segment{confederation: b[0] == packet.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ}, 2+size*int(b[1])
		for as := range slices.Chunk(b[2:end], size) {
			s.numbers = append(s.numbers, bigEndian(as))
		}
		if slices.Contains(s.numbers, 0) { // RFC 7607 §2
			return nil, errors.New("AS 0")
		}
		segments, b = append(segments, s), b[end:]
	}
	return segments, nil
}

// numbersOf returns the ASes that count in a path's length (RFC 5065 §5.3).
func numbersOf(segments []segment) (numbers []uint32) {
	for _, s := range segments {
		if !s.confederation {
			numbers = append(numbers, s.numbers...)
		}
	}
	return numbers
}

// mergeAS4Path puts an AS4_PATH in the place of the end of path, which it changes (RFC 6793 §4.2.3).
func mergeAS4Path(path, as4Path []segment) []segment {
	wide := numbersOf(as4Path)
	if len(wide) > len(numbersOf(path)) {
		return path
	}
	for _, s := range slices.Backward(path) {
		if n := min(len(wide), len(s.numbers)); !s.confederation {
			copy(s.numbers[len(s.numbers)-n:], wide[len(wide)-n:])
			wide = wide[:len(wide)-n]
		}
	}
	return path
}

// encodeASPath returns AS_PATH, and AS4_PATH too if an old speaker needs it (RFC 6793 §4.2.2).
func encodeASPath(segments []segment, as4 bool) []attribute {
	var narrow, wide, widePublic []byte
	translated := false
	for _, s := range segments {
		head := []byte{packet.BGP_ASPATH_ATTR_TYPE_SEQ, byte(len(s.numbers))}
		if s.confederation {
			head[0] = packet.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ
		}
		start := len(wide)
		narrow, wide = append(narrow, head...), append(wide, head...)
		for _, as := range s.numbers {
			narrow, wide = binary.BigEndian.AppendUint16(narrow, twoByteAS(as)), binary.BigEndian.AppendUint32(wide, as)
			translated = translated || !s.confederation && uint32(twoByteAS(as)) != as
		}
		if !s.confederation {
			widePublic = append(widePublic, wide[start:]...)
		}
	}
	if as4 {
		return []attribute{{wellKnown, packet.BGP_ATTR_TYPE_AS_PATH, string(wide)}}
	}
	list := []attribute{{wellKnown, packet.BGP_ATTR_TYPE_AS_PATH, string(narrow)}}
	if translated {
		list = append(list, attribute{optionalTransitive, packet.BGP_ATTR_TYPE_AS4_PATH, string(widePublic)})
	}
	return list
}
