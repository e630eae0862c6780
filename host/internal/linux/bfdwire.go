package linux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/wire/bfd"
)

const udpHeaderLen = 8

// A BFDPacket is a single-hop Control packet.
type BFDPacket struct {
	bfd.Control
	// Index is that of the interface, or 0 for the kernel to route it.
	Index int
	// Source may be zero in IPv4, for the kernel to choose.
	Source, Destination netip.Addr
	SourcePort          uint16
	// Outgoing is set for one of the BFD daemon's, which was not sent.
	Outgoing bool
}

// A BFDWire stands between this machine's BFD daemon and the wire, and sends packets of its own.
// It leaves authenticated packets alone.
//
// It cannot be left behind. The kernel removes its table when this process ends,
// and lets every packet pass once a lease is not renewed.
type BFDWire struct {
	*filterTable
	// Each set is a switch: it holds the number of UDP for the length of a lease.
	guarding, standingIn *nftables.Set
	ipv4, ipv6           *socket // ipv6 is nil on a kernel without it
}

// OpenBFDWire filters nothing yet. It needs CAP_NET_ADMIN, CAP_NET_RAW, and Linux 5.12 with nftables and
// nfnetlink_log. handle is called for each packet that Set asks for, in order, on a goroutine of the wire's.
func OpenBFDWire(handle func(BFDPacket)) (_ *BFDWire, err error) {
	table, err := openFilterTable("pillion_bfd", nftables.TableFamilyINet)
	if err != nil {
		return nil, err
	}
	w := &BFDWire{filterTable: table}
	defer func() {
		if err != nil {
			w.Close()
		}
	}()
	w.guarding, w.standingIn = w.addSet("guarding", nftables.TypeInetProto), w.addSet("standing_in", nftables.TypeInetProto)
	log, err := w.listen(func(p loggedPacket) {
		if packet, ok := parseBFD(p); ok {
			handle(packet)
		}
	})
	if err != nil {
		return nil, err
	}

	const diagnostic, flags, yourDiscriminator = udpHeaderLen, udpHeaderLen + 1, udpHeaderLen + 8
	const stateBits, authenticationBit = 0xc0, 0x04
	output, input := w.addChain("output", nftables.ChainHookOutput), w.addChain("input", nftables.ChainHookInput)
	divert := append([]expr.Any{log}, dropStatement...)
	w.addRule(output, w.control(w.guarding), transportBits(diagnostic, 0x1f, expr.CmpOpEq, byte(bfd.NeighborSignaledDown)),
		transportBits(flags, stateBits|authenticationBit, expr.CmpOpEq, byte(bfd.Down)<<6),
		transportBytes(yourDiscriminator, expr.CmpOpNeq, 0, 0, 0, 0), divert)
	w.addRule(output, w.control(w.standingIn), transportBits(flags, authenticationBit, expr.CmpOpEq, 0),
		transportBits(flags, stateBits, expr.CmpOpNeq, byte(bfd.Up)<<6), divert)
	w.addRule(input, w.control(w.standingIn), []expr.Any{log})
	if err := w.commit(); err != nil {
		return nil, err
	}

	if w.ipv4, err = openSender(unix.AF_INET, unix.IPPROTO_RAW); err != nil {
		return nil, err
	}
	if w.ipv6, err = openSender(unix.AF_INET6, unix.IPPROTO_RAW); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, err
	}
	return w, nil
}

// control matches the Control packets that are not this process's, while a switch is on.
func (w *BFDWire) control(on *nftables.Set) []expr.Any {
	return slices.Concat(othersPackets(unix.IPPROTO_UDP), transportBytes(2, expr.CmpOpEq, bfd.Port>>8, bfd.Port&0xff), inSet(expr.MetaKeyL4PROTO, on))
}

func transportBytes(offset uint32, op expr.CmpOp, value ...byte) []expr.Any {
	return []expr.Any{
		&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: uint32(len(value)), DestRegister: 1},
		&expr.Cmp{Op: op, Register: 1, Data: value},
	}
}

func transportBits(offset uint32, mask byte, op expr.CmpOp, value byte) []expr.Any {
	return slices.Insert(transportBytes(offset, op, value), 1,
		expr.Any(&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{mask}, Xor: []byte{0}}))
}

// Set diverts the Down with which the daemon gives up a session that has not failed. With standingIn it also diverts each
// other packet of the daemon's that is not Up, and copies those that arrive. Both last for a lease.
func (w *BFDWire) Set(standingIn bool, lease time.Duration) error {
	on := [][]byte{{unix.IPPROTO_UDP}}
	w.fill(w.guarding, on, lease)
	if !standingIn {
		on = nil
	}
	w.fill(w.standingIn, on, lease)
	return w.commit()
}

func parseBFD(p loggedPacket) (BFDPacket, bool) {
	d, ok := parseIP(p.packet)
	if !ok || !d.whole() || d.TTL != bfd.TTL || len(d.Payload) < udpHeaderLen { // RFC 5881 §5
		return BFDPacket{}, false
	}
	control, err := bfd.Parse(d.Payload[udpHeaderLen:])
	return BFDPacket{
		Control: control, Index: p.index, Source: d.Source, Destination: d.Destination,
		SourcePort: binary.BigEndian.Uint16(d.Payload), Outgoing: p.outgoing,
	}, err == nil
}

// Send sends p, which the filter lets pass. One to an address of this machine's reaches its BFD daemon.
func (w *BFDWire) Send(p BFDPacket) error {
	sender := w.ipv4
	if p.Destination.Is6() {
		sender = w.ipv6
	}
	if sender == nil || p.Destination.Is6() && !p.Source.IsValid() {
		return fmt.Errorf("no address to send to %s from", p.Destination)
	}
	d := p.datagram()
	return sender.send(d, d.packets(unix.IPPROTO_UDP)...)
}

func (p BFDPacket) datagram() Datagram {
	control := p.Bytes()
	udp := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, p.SourcePort), bfd.Port)
	udp = append(append(binary.BigEndian.AppendUint16(udp, uint16(udpHeaderLen+len(control))), 0, 0), control...)
	d := Datagram{Index: p.Index, Source: p.Source, Destination: p.Destination, TTL: bfd.TTL, Payload: udp}
	if !p.Source.IsValid() {
		d.Source = netip.IPv4Unspecified() // The checksum would cover it, and IPv4 can do without one.
		return d
	}
	var sum uint32
	for word := range slices.Chunk(slices.Concat(d.Source.AsSlice(), d.Destination.AsSlice(), []byte{0, unix.IPPROTO_UDP}, udp[4:6], udp), 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	// RFC 768: a checksum of 0 is sent as all ones, which this remainder gives.
	binary.BigEndian.PutUint16(udp[6:], uint16(0xffff-sum%0xffff))
	return d
}

// Close lets every packet pass, and returns when the last call of the handler has.
func (w *BFDWire) Close() {
	w.filterTable.Close()
	for _, sender := range []*socket{w.ipv4, w.ipv6} {
		if sender != nil {
			_ = sender.Close()
		}
	}
}
