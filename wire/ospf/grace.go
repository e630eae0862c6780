package ospf

import (
	"fmt"
	"net/netip"
	"time"
)

// A RestartReason says why a router restarts (RFC 3623 §A).
type RestartReason uint8

// The restart reasons.
const (
	ReasonUnknown         RestartReason = 0
	ReasonSoftwareRestart RestartReason = 1
	ReasonSoftwareUpgrade RestartReason = 2
	ReasonSwitchover      RestartReason = 3
)

// Planned reports whether the reason is one that an unplanned restart may not
// give (RFC 3623 §5).
func (r RestartReason) Planned() bool {
	return r == ReasonSoftwareRestart || r == ReasonSoftwareUpgrade
}

func (r RestartReason) String() string {
	if names := [...]string{"unknown", "software-restart", "software-upgrade", "switchover"}; int(r) < len(names) {
		return names[r]
	}
	return fmt.Sprintf("reason-%d", uint8(r))
}

const (
	graceID ID = 3 << 24 // opaque type 3, opaque ID 0

	tlvGracePeriod  = 1
	tlvGraceReason  = 2
	tlvGraceAddress = 3
)

// GraceKey returns the key of a router's grace-LSA.
func GraceKey(router ID) Key {
	return Key{Type: TypeOpaqueLink, ID: graceID, AdvertisingRouter: router}
}

// IsGrace reports whether k names a grace-LSA.
func (k Key) IsGrace() bool { return k == GraceKey(k.AdvertisingRouter) }

// A Grace is the body of a grace-LSA (RFC 3623 §A).
type Grace struct {
	// Period counts from the time when the LSA's age was 0, in whole seconds.
	Period time.Duration
	Reason RestartReason
	// Address is the restarting router's on the segment. It may be absent on
	// point-to-point and virtual links.
	Address netip.Addr
}

// ParseGrace decodes the body of a grace-LSA. It ignores TLVs that it does not
// know, and demands the period and the reason.
func ParseGrace(body []byte) (Grace, error) {
	tlvs, err := ParseTLVs(body)
	if err != nil {
		return Grace{}, err
	}
	var g Grace
	var hasPeriod, hasReason bool
	for _, t := range tlvs {
		switch n := len(t.Value); {
		case t.Type == tlvGracePeriod && n == 4:
			g.Period, hasPeriod = time.Duration(be.Uint32(t.Value))*time.Second, true
		case t.Type == tlvGraceReason && n == 1:
			g.Reason, hasReason = RestartReason(t.Value[0]), true
		case t.Type == tlvGraceAddress && n == 4:
			g.Address = netip.AddrFrom4([4]byte(t.Value))
		case t.Type >= tlvGracePeriod && t.Type <= tlvGraceAddress:
			return Grace{}, malformed("TLV %d of a grace-LSA has %d bytes", t.Type, n)
		}
	}
	if !hasPeriod || !hasReason {
		return Grace{}, malformed("a grace-LSA lacks its period or its reason")
	}
	return g, nil
}

// Body encodes g. It leaves out an Address that is not IPv4.
func (g Grace) Body() []byte {
	b := TLV{tlvGracePeriod, be.AppendUint32(nil, uint32(max(g.Period, 0)/time.Second))}.AppendTo(nil)
	b = TLV{tlvGraceReason, []byte{byte(g.Reason)}}.AppendTo(b)
	if g.Address.Is4() {
		b = TLV{tlvGraceAddress, g.Address.AsSlice()}.AppendTo(b)
	}
	return b
}
