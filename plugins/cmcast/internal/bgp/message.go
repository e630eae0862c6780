package bgp

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strconv"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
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
		if n.Code == packet.BGP_ERROR_CEASE {
			n.Detail = shutdownCommunication(n.Subcode, body[2:])
		}
		return 0, nil, n.with(body[2:])
	}
	return kind, body, nil
}

// shutdownCommunication returns, in quotes, the words with which an operator ended a session (RFC 9003).
func shutdownCommunication(subcode uint8, data []byte) string {
	byOperator := subcode == packet.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN || subcode == packet.BGP_ERROR_SUB_ADMINISTRATIVE_RESET
	if !byOperator || len(data) < 2 || len(data) != 1+int(data[0]) {
		return ""
	}
	return strconv.Quote(string(data[1:]))
}

// frame puts the header before a message's body.
func frame(kind uint8, body []byte) []byte {
	b := append(make([]byte, 0, headerSize+len(body)), marker...)
	return append(append(binary.BigEndian.AppendUint16(b, uint16(cap(b))), kind), body...)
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
