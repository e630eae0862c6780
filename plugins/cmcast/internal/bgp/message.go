package bgp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

const (
	headerSize = packet.BGP_HEADER_LENGTH
	maxMessage = packet.BGP_MAX_MESSAGE_LENGTH
)

var marker = bytes.Repeat([]byte{0xff}, 16)

// A NotificationError ends a session with a NOTIFICATION, sent or received.
type NotificationError struct {
	Code, Subcode uint8
	Data          []byte
	Received      bool
	Detail        string
}

func (n *NotificationError) Error() string {
	verb := "sent"
	if n.Received {
		verb = "received"
	}
	text := fmt.Sprintf("%s NOTIFICATION %s", verb, packet.NewNotificationErrorCode(n.Code, n.Subcode))
	if n.Detail != "" {
		text += ": " + n.Detail
	}
	return text
}

func notify(code, subcode uint8, format string, args ...any) *NotificationError {
	return &NotificationError{Code: code, Subcode: subcode, Detail: fmt.Sprintf(format, args...)}
}

func (n *NotificationError) with(data []byte) *NotificationError {
	n.Data = slices.Clone(data)
	return n
}

func cease(subcode uint8, why string) *NotificationError {
	return notify(packet.BGP_ERROR_CEASE, subcode, "%s", why)
}

// readMessage reads one message into buf and checks its header (RFC 4271 §6.1).
// A NOTIFICATION comes back as an error.
func readMessage(r io.Reader, buf *[maxMessage]byte) (kind uint8, body []byte, err error) {
	if _, err := io.ReadFull(r, buf[:headerSize]); err != nil {
		return 0, nil, err
	}
	const code = packet.BGP_ERROR_MESSAGE_HEADER_ERROR
	if !bytes.Equal(buf[:16], marker) {
		return 0, nil, notify(code, packet.BGP_ERROR_SUB_CONNECTION_NOT_SYNCHRONIZED, "bad marker")
	}
	kind, size := buf[18], int(binary.BigEndian.Uint16(buf[16:]))-headerSize
	least, most := 0, maxMessage-headerSize
	switch kind {
	case packet.BGP_MSG_OPEN:
		least = 10
	case packet.BGP_MSG_UPDATE, packet.BGP_MSG_ROUTE_REFRESH:
		least = 4
	case packet.BGP_MSG_NOTIFICATION:
		least = 2
	case packet.BGP_MSG_KEEPALIVE:
		most = 0
	default:
		return 0, nil, notify(code, packet.BGP_ERROR_SUB_BAD_MESSAGE_TYPE, "type %d", kind).with(buf[18:19])
	}
	if size < least || size > most {
		return 0, nil, notify(code, packet.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, "type %d with %d bytes", kind, size+headerSize).with(buf[16:18])
	}
	body = buf[headerSize : headerSize+size]
	if _, err := io.ReadFull(r, body); err != nil {
		return 0, nil, err
	}
	if kind == packet.BGP_MSG_NOTIFICATION {
		n := &NotificationError{Code: body[0], Subcode: body[1], Received: true}
		if n.Code == packet.BGP_ERROR_OPEN_MESSAGE_ERROR && n.Subcode == packet.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY {
			n.Detail = "the peer lacks the address family; check its SAFI and port"
		}
		return 0, nil, n.with(body[2:])
	}
	return kind, body, nil
}

// serialize encodes a message of our own making, which cannot fail.
func serialize(m *packet.BGPMessage) []byte {
	b, err := m.Serialize()
	if err != nil {
		panic(fmt.Sprintf("bgp: encode a message of type %d: %v", m.Header.Type, err))
	}
	return b
}

var keepalive = serialize(packet.NewBGPKeepAliveMessage())

func (f Family) packed() packet.RouteFamily {
	return packet.AfiSafiToRouteFamily(uint16(f.AFI), f.SAFI)
}

func twoByteAS(as uint32) uint16 {
	if as > math.MaxUint16 {
		return packet.AS_TRANS
	}
	return uint16(as)
}

func encodeOpen(local Local, families []Family, restarting, preserved bool) []byte {
	capabilities := []packet.ParameterCapabilityInterface{packet.NewCapRouteRefresh(), packet.NewCapFourOctetASNumber(local.AS)}
	var graceful []*packet.CapGracefulRestartTuple
	for _, f := range families {
		capabilities = append(capabilities, packet.NewCapMultiProtocol(f.packed()))
		graceful = append(graceful, packet.NewCapGracefulRestartTuple(f.packed(), preserved))
	}
	if local.RestartTime > 0 {
		capabilities = append(capabilities, packet.NewCapGracefulRestart(restarting, false, uint16(local.RestartTime/time.Second), graceful))
	}
	return serialize(packet.NewBGPOpenMessage(twoByteAS(local.AS), uint16(local.HoldTime/time.Second), local.RouterID.String(),
		[]packet.OptionParameterInterface{packet.NewOptionParameterCapability(capabilities)}))
}

// negotiate checks a peer's OPEN (RFC 4271 §6.2) and returns the negotiated parameters.
func negotiate(body []byte, local Local, peer *PeerConfig) (*Session, error) {
	const code = packet.BGP_ERROR_OPEN_MESSAGE_ERROR
	open, err := decodeOpen(body)
	if err != nil {
		return nil, notify(code, 0, "%v", err)
	}
	if open.Version != 4 {
		return nil, notify(code, packet.BGP_ERROR_SUB_UNSUPPORTED_VERSION_NUMBER, "version %d", open.Version).with([]byte{0, 4})
	}
	if _, err := packet.ValidateOpenMsg(open, peer.AS, local.AS, local.RouterID.AsSlice()); err != nil {
		var subcode uint8
		if m, ok := errors.AsType[*packet.MessageError](err); ok {
			subcode = m.SubTypeCode
		}
		return nil, notify(code, subcode, "%v", err)
	}

	s := &Session{HoldTime: min(local.HoldTime, time.Duration(open.HoldTime)*time.Second), internal: peer.AS == local.AS}
	s.RouterID, _ = netip.AddrFromSlice(open.ID)
	for _, parameter := range open.OptParams {
		capabilities, ok := parameter.(*packet.OptionParameterCapability)
		if !ok {
			return nil, notify(code, packet.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, "not a capability")
		}
		for _, c := range capabilities.Capability {
			s.learn(c, local, peer.Families)
		}
	}
	return s, nil
}

// decodeOpen shields us from the library, which trusts some inner lengths.
func decodeOpen(body []byte) (open *packet.BGPOpen, err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("malformed capability")
		}
	}()
	open = &packet.BGPOpen{}
	return open, open.DecodeFromBytes(slices.Clip(body))
}

// learn notes one capability. Unknown ones are ignored (RFC 5492 §3).
func (s *Session) learn(capability packet.ParameterCapabilityInterface, local Local, ours []Family) {
	switch c := capability.(type) {
	case *packet.CapFourOctetASNumber:
		s.as4 = true
	case *packet.CapRouteRefresh:
		s.Refresh = true
	case *packet.CapMultiProtocol:
		for _, f := range ours {
			if f.packed() == c.CapValue && !slices.Contains(s.Families, f) {
				s.Families = append(s.Families, f)
			}
		}
	case *packet.CapGracefulRestart:
		if local.RestartTime == 0 {
			return
		}
		const restartFlag, forwardingFlag = 0x08, 0x80
		s.GracefulRestart, s.Restarting, s.RestartTime = true, c.Flags&restartFlag != 0, time.Duration(c.Time)*time.Second
		s.Graceful, s.Preserved = nil, nil // RFC 4724 §3: only the last one counts.
		for _, t := range c.Tuples {
			f := Family{mvpn.AFI(t.AFI), t.SAFI}
			s.Graceful = append(s.Graceful, f)
			if t.Flags&forwardingFlag != 0 {
				s.Preserved = append(s.Preserved, f)
			}
		}
	}
}
