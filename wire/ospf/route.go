package ospf

// LSInfinity is the metric of a summary or external route that is unreachable.
const LSInfinity = 1<<24 - 1

// The bits of a RouterLSA's Flags (RFC 2328 §A.4.2).
const (
	FlagBorder   = 1
	FlagBoundary = 2
	FlagVirtual  = 4
)

// A SummaryLSA is the body of a summary-LSA of either type, without its TOS metrics (RFC 2328 §A.4.4).
type SummaryLSA struct{ Mask, Metric uint32 }

// ParseSummaryLSA decodes the body of a summary-LSA.
func ParseSummaryLSA(body []byte) (SummaryLSA, error) {
	if len(body) < 8 {
		return SummaryLSA{}, malformed("a summary-LSA's body has %d bytes", len(body))
	}
	return SummaryLSA{Mask: be.Uint32(body), Metric: be.Uint32(body[4:]) & LSInfinity}, nil
}

// Body encodes s.
func (s SummaryLSA) Body() []byte {
	return be.AppendUint32(be.AppendUint32(nil, s.Mask), s.Metric&LSInfinity)
}

// An ExternalLSA is the body of an AS-external- or NSSA-LSA, without its TOS metrics (RFC 2328 §A.4.5).
type ExternalLSA struct {
	Mask, Metric uint32
	Type2        bool
	Forwarding   ID
	Tag          uint32
}

const externalType2 = 1 << 31

// ParseExternalLSA decodes the body of an AS-external- or NSSA-LSA.
func ParseExternalLSA(body []byte) (ExternalLSA, error) {
	if len(body) < 16 {
		return ExternalLSA{}, malformed("an external LSA's body has %d bytes", len(body))
	}
	metric := be.Uint32(body[4:])
	return ExternalLSA{
		Mask: be.Uint32(body), Metric: metric & LSInfinity, Type2: metric&externalType2 != 0,
		Forwarding: ID(be.Uint32(body[8:])), Tag: be.Uint32(body[12:]),
	}, nil
}

// Body encodes e.
func (e ExternalLSA) Body() []byte {
	metric := e.Metric & LSInfinity
	if e.Type2 {
		metric |= externalType2
	}
	b := be.AppendUint32(be.AppendUint32(nil, e.Mask), metric)
	return be.AppendUint32(be.AppendUint32(b, uint32(e.Forwarding)), e.Tag)
}
