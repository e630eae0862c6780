package ospf

// A TLV is one element of an opaque LSA's body (RFC 3630 §2.3.2).
type TLV struct {
	Type  uint16
	Value []byte
}

func padding(n int) int { return -n & 3 }

// ParseTLVs splits b into TLVs. The last may lack its padding.
func ParseTLVs(b []byte) ([]TLV, error) {
	var tlvs []TLV
	for len(b) > 0 {
		if len(b) < 4 {
			return nil, malformed("%d stray bytes follow the last TLV", len(b))
		}
		kind, n := be.Uint16(b), int(be.Uint16(b[2:]))
		if 4+n > len(b) {
			return nil, malformed("TLV %d claims %d bytes of %d", kind, n, len(b)-4)
		}
		tlvs = append(tlvs, TLV{Type: kind, Value: b[4 : 4+n : 4+n]})
		b = b[min(4+n+padding(n), len(b)):]
	}
	return tlvs, nil
}

// AppendTo appends the TLV and its padding to b.
func (t TLV) AppendTo(b []byte) []byte {
	b = be.AppendUint16(be.AppendUint16(b, t.Type), uint16(len(t.Value)))
	return append(append(b, t.Value...), make([]byte, padding(len(t.Value)))...)
}

// OpaqueType returns the first byte of an opaque LSA's ID (RFC 5250 §3).
func (k Key) OpaqueType() uint8 { return uint8(k.ID >> 24) }
