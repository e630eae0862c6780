package pim

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// Forever is the holdtime that never runs out.
const Forever = 0xffff * time.Second

// DefaultHelloHoldtime applies to a Hello that states none (§4.11).
const DefaultHelloHoldtime = 105 * time.Second

// Hello options (§4.9.2).
const (
	optionHoldtime     = 1
	optionDRPriority   = 19
	optionGenerationID = 20
	optionAddressList  = 24
)

// A Hello announces a router on a link. Other options are ignored.
type Hello struct {
	// Holdtime is zero in a goodbye.
	Holdtime     time.Duration
	DRPriority   uint32
	GenerationID uint32
	// Addresses are the router's other addresses on the link.
	Addresses []netip.Addr
}

func (*Hello) messageType() Type { return TypeHello }

func (h *Hello) appendTo(b []byte) []byte {
	be := binary.BigEndian
	option := func(kind uint16, value []byte) {
		b = append(be.AppendUint16(be.AppendUint16(b, kind), uint16(len(value))), value...)
	}
	option(optionHoldtime, be.AppendUint16(nil, uint16(h.Holdtime/time.Second)))
	option(optionDRPriority, be.AppendUint32(nil, h.DRPriority))
	option(optionGenerationID, be.AppendUint32(nil, h.GenerationID))
	if len(h.Addresses) > 0 {
		var list []byte
		for _, a := range h.Addresses {
			list = appendUnicast(list, a)
		}
		option(optionAddressList, list)
	}
	return b
}

func parseHello(r *reader) *Hello {
	h := &Hello{Holdtime: DefaultHelloHoldtime, DRPriority: 1}
	for len(r.rest) > 0 {
		kind := r.uint16()
		value := &reader{rest: r.take(int(r.uint16()))}
		switch kind {
		case optionHoldtime:
			h.Holdtime = time.Duration(value.uint16()) * time.Second
		case optionDRPriority:
			h.DRPriority = binary.BigEndian.Uint32(value.take(4))
		case optionGenerationID:
			h.GenerationID = binary.BigEndian.Uint32(value.take(4))
		case optionAddressList:
			for len(value.rest) > 0 {
				h.Addresses = append(h.Addresses, value.unicast())
			}
		default:
			continue
		}
		if value.err != nil || len(value.rest) > 0 {
			r.fail("a Hello option has the wrong length")
		}
	}
	return h
}
