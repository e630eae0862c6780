package bgp

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

func twoByteAS(as uint32) uint16 {
	if as > math.MaxUint16 {
		return packet.AS_TRANS
	}
	return uint16(as)
}

// encodeOpen has a reflector list no family for graceful restart. It helps its
// clients, but they drop its routes as soon as it is gone: those would hide
// the withdrawals that come through the other reflector.
func encodeOpen(local Local, families []Family, restarting, preserved bool) []byte {
	capabilities := []packet.ParameterCapabilityInterface{packet.NewCapRouteRefresh(), packet.NewCapFourOctetASNumber(local.AS)}
	var graceful []*packet.CapGracefulRestartTuple
	for _, f := range families {
		capabilities = append(capabilities, packet.NewCapMultiProtocol(f.packed()))
		if !local.ClusterID.IsValid() {
			graceful = append(graceful, packet.NewCapGracefulRestartTuple(f.packed(), preserved))
		}
	}
	if local.RestartTime > 0 {
		capabilities = append(capabilities, packet.NewCapGracefulRestart(restarting, false, uint16(local.RestartTime/time.Second), graceful))
	}
	return serialize(packet.NewBGPOpenMessage(twoByteAS(local.AS), uint16(local.HoldTime/time.Second), local.RouterID.String(),
		[]packet.OptionParameterInterface{packet.NewOptionParameterCapability(capabilities)}))
}

func badOpen(subcode uint8, format string, args ...any) *NotificationError {
	return notify(packet.BGP_ERROR_OPEN_MESSAGE_ERROR, subcode, format, args...)
}

// negotiate checks a peer's OPEN (RFC 4271 §6.2) and returns the negotiated
// parameters. The library's parser lacks RFC 9072, and refuses an OPEN for the
// form of a capability that we would ignore.
func negotiate(body []byte, local Local, peer *PeerConfig) (*Session, error) {
	const fixedSize, leastHoldTime = 10, 3 * time.Second
	if len(body) < fixedSize {
		return nil, badOpen(0, "too short")
	}
	if body[0] != 4 {
		return nil, badOpen(packet.BGP_ERROR_SUB_UNSUPPORTED_VERSION_NUMBER, "version %d", body[0]).with([]byte{0, 4})
	}
	as, hold := bigEndian(body[1:3]), time.Duration(bigEndian(body[3:5]))*time.Second
	s := &Session{
		RouterID: netip.AddrFrom4([4]byte(body[5:9])), HoldTime: min(local.HoldTime, hold),
		peer: peer.ID.Address, internal: peer.AS == local.AS, client: peer.Client,
	}
	capabilities, err := decodeParameters(body[fixedSize-1:])
	if err != nil {
		return nil, err
	}
	for _, c := range capabilities {
		if packet.BGPCapabilityCode(c.kind) == packet.BGP_CAP_FOUR_OCTET_AS_NUMBER && len(c.value) == 4 {
			as, s.as4 = bigEndian(c.value), true
		}
		s.learn(c, local, peer.Families)
	}
	switch {
	case as != peer.AS:
		return nil, badOpen(packet.BGP_ERROR_SUB_BAD_PEER_AS, "the AS differs: expected %d, received %d", peer.AS, as)
	case s.RouterID.IsUnspecified(), s.internal && s.RouterID == local.RouterID: // RFC 6286 §2.2
		return nil, badOpen(packet.BGP_ERROR_SUB_BAD_BGP_IDENTIFIER, "the peer's identifier is %s", s.RouterID)
	case hold > 0 && hold < leastHoldTime:
		return nil, badOpen(packet.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, "hold time %s", hold)
	}
	return s, nil
}

// A tlv is an optional parameter or a capability.
type tlv struct {
	kind  uint8
	value []byte
}

// splitTLVs takes the size of their length fields.
func splitTLVs(b []byte, lengthSize int) (list []tlv, ok bool) {
	for head := 1 + lengthSize; len(b) > 0; {
		if len(b) < head || len(b) < head+int(bigEndian(b[1:head])) {
			return nil, false
		}
		end := head + int(bigEndian(b[1:head]))
		list, b = append(list, tlv{b[0], b[head:end]}), b[end:]
	}
	return list, true
}

// decodeParameters reads an OPEN from its Optional Parameters Length on, and returns the capabilities.
func decodeParameters(b []byte) (capabilities []tlv, _ error) {
	const extended = 255
	length, lengthSize := int(b[0]), 1
	b = b[1:]
	if length > 0 && len(b) >= 3 && b[0] == extended { // RFC 9072 §2
		length, lengthSize, b = int(bigEndian(b[1:3])), 2, b[3:]
	}
	parameters, ok := splitTLVs(b, lengthSize)
	if !ok || length != len(b) {
		return nil, badOpen(0, "the lengths of the optional parameters disagree")
	}
	for _, p := range parameters {
		if p.kind != packet.BGP_OPT_CAPABILITY {
			return nil, badOpen(packet.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, "not a capability")
		}
		list, ok := splitTLVs(p.value, 1)
		if !ok {
			return nil, badOpen(0, "a capability overruns its parameter")
		}
		capabilities = append(capabilities, list...)
	}
	return capabilities, nil
}

// learn notes one capability. Unknown ones are ignored (RFC 5492 §3).
func (s *Session) learn(c tlv, local Local, ours []Family) {
	switch code, v := packet.BGPCapabilityCode(c.kind), c.value; {
	case code == packet.BGP_CAP_ROUTE_REFRESH:
		s.Refresh = true
	case code == packet.BGP_CAP_MULTIPROTOCOL && len(v) == 4:
		if f := (Family{mvpn.AFI(bigEndian(v[:2])), v[3]}); slices.Contains(ours, f) && !slices.Contains(s.Families, f) {
			s.Families = append(s.Families, f)
		}
	case code == packet.BGP_CAP_GRACEFUL_RESTART && len(v)%4 == 2 && local.RestartTime > 0:
		const restartFlag, timeMask, forwardingFlag = 0x8000, 0x0fff, 0x80
		head := binary.BigEndian.Uint16(v)
		s.GracefulRestart, s.Restarting, s.RestartTime = true, head&restartFlag != 0, time.Duration(head&timeMask)*time.Second
		s.Graceful, s.Preserved = nil, nil // RFC 4724 §3: only the last one counts.
		for t := range slices.Chunk(v[2:], 4) {
			f := Family{mvpn.AFI(bigEndian(t[:2])), t[2]}
			s.Graceful = append(s.Graceful, f)
			if t[3]&forwardingFlag != 0 {
				s.Preserved = append(s.Preserved, f)
			}
		}
	}
}
