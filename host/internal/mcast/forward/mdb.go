package forward

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	rtnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From <linux/if_bridge.h>. The netlink library has no multicast database.
const (
	mdbaSetEntry, mdbaSetEntryAttrs          = 1, 2
	mdbeAttrSource, mdbeAttrDst, mdbeAttrVNI = 1, 5, 7

	// mdbaNested is MDBA_MDB, MDBA_MDB_ENTRY and MDBA_MDB_ENTRY_INFO, each in the one before.
	mdbaNested                                  = 1
	mdbaEattrSource, mdbaEattrDst, mdbaEattrVNI = 4, 6, 8

	mdbPermanent = 1
	// The sizes of struct br_port_msg and struct br_mdb_entry, and two offsets in the second.
	portMessageSize, mdbEntrySize = 8, 28
	groupOffset, protocolOffset   = 8, 24
)

// An mdb changes the multicast databases of VXLAN devices. The zero one is ready, and must be closed.
type mdb struct{ conn *rtnetlink.Conn }

func (m *mdb) close() {
	if m.conn != nil {
		m.conn.Close()
		m.conn = nil
	}
}

func (m *mdb) execute(kind rtnetlink.HeaderType, flags rtnetlink.HeaderFlags, index int, attributes []byte) (_ []rtnetlink.Message, err error) {
	if m.conn == nil {
		if m.conn, err = rtnetlink.Dial(unix.NETLINK_ROUTE, nil); err != nil {
			return nil, err
		}
	}
	head := binary.NativeEndian.AppendUint32([]byte{unix.AF_BRIDGE, 0, 0, 0}, uint32(index))
	return m.conn.Execute(rtnetlink.Message{Header: rtnetlink.Header{Type: kind, Flags: rtnetlink.Request | flags}, Data: append(head, attributes...)})
}

func mdbAttributes(index int, k flowKey, to destination) []byte {
	var entry [mdbEntrySize]byte
	binary.NativeEndian.PutUint32(entry[:], uint32(index))
	entry[4] = mdbPermanent
	copy(entry[groupOffset:], k.group.AsSlice())
	binary.BigEndian.PutUint16(entry[protocolOffset:], unix.ETH_P_IP)
	if k.group.Is6() {
		binary.BigEndian.PutUint16(entry[protocolOffset:], unix.ETH_P_IPV6)
	}
	more := nl.NewRtAttr(mdbaSetEntryAttrs|unix.NLA_F_NESTED, nil)
	if k.source.IsValid() {
		more.AddRtAttr(mdbeAttrSource, k.source.AsSlice())
	}
	more.AddRtAttr(mdbeAttrDst, to.Remote.AsSlice())
	more.AddRtAttr(mdbeAttrVNI, nl.Uint32Attr(to.SendVNI))
	return append(nl.NewRtAttr(mdbaSetEntry, entry[:]).Serialize(), more.Serialize()...)
}

// add has a device send a flow to a remote, or changes the remote's VNI.
func (m *mdb) add(index int, k flowKey, to destination) error {
	if _, err := m.execute(unix.RTM_NEWMDB, rtnetlink.Acknowledge|rtnetlink.Create|rtnetlink.Replace, index, mdbAttributes(index, k, to)); err != nil {
		return fmt.Errorf("send to %s: %w", to.Remote, err)
	}
	return nil
}

func (m *mdb) delete(index int, k flowKey, to destination) error {
	_, err := m.execute(unix.RTM_DELMDB, rtnetlink.Acknowledge, index, mdbAttributes(index, k, to))
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("stop sending to %s: %w", to.Remote, err)
	}
	return nil
}

// list visits each remote of every device. The kernel leaves out a VNI that is the device's own.
func (m *mdb) list(visit func(index int, k flowKey, to destination)) error {
	messages, err := m.execute(unix.RTM_GETMDB, rtnetlink.Dump, 0, nil)
	if err != nil {
		return fmt.Errorf("read the tunnels' multicast databases: %w", err)
	}
	for _, message := range messages {
		parseMDB(message.Data, visit)
	}
	return nil
}

// attributesOf yields the types and values of netlink attributes, up to the first that is cut short.
func attributesOf(b []byte) func(yield func(uint16, []byte) bool) {
	return func(yield func(uint16, []byte) bool) {
		decoder, err := rtnetlink.NewAttributeDecoder(b)
		for err == nil && decoder.Next() {
			if !yield(decoder.Type(), decoder.Bytes()) {
				return
			}
		}
	}
}

func parseMDB(message []byte, visit func(index int, k flowKey, to destination)) {
	infos := [][]byte{message[min(len(message), portMessageSize):]}
	for range 3 {
		var inner [][]byte
		for _, b := range infos {
			for kind, value := range attributesOf(b) {
				if kind == mdbaNested {
					inner = append(inner, value)
				}
			}
		}
		infos = inner
	}
	for _, info := range infos {
		if len(info) < mdbEntrySize {
			continue
		}
		k, to := flowKey{group: netip.AddrFrom16([16]byte(info[groupOffset:]))}, destination{}
		if binary.BigEndian.Uint16(info[protocolOffset:]) == unix.ETH_P_IP {
			k.group = netip.AddrFrom4([4]byte(info[groupOffset:]))
		}
		for kind, value := range attributesOf(info[mdbEntrySize:]) {
			switch {
			case kind == mdbaEattrSource:
				k.source, _ = netip.AddrFromSlice(value)
			case kind == mdbaEattrDst:
				to.Remote, _ = netip.AddrFromSlice(value)
			case kind == mdbaEattrVNI && len(value) == 4:
				to.SendVNI = binary.NativeEndian.Uint32(value)
			}
		}
		if to.Remote.IsValid() { // A bridge's entries have none.
			visit(int(binary.NativeEndian.Uint32(info)), k, to)
		}
	}
}
