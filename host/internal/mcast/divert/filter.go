package divert

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/wire/pim"
)

// Our tc filters are known by their class, which nothing else reads. It also
// records whether the link's clsact qdisc is ours to remove.
const (
	classForeignQdisc = 0x70690001
	classOwnQdisc     = 0x70690002
	// firstPriority puts our four filters ahead of those that tc numbers itself.
	firstPriority = 0x7069
)

var hooks = [...]uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS}

func clsact(link netlink.Link) netlink.Qdisc {
	return &netlink.GenericQdisc{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT},
		QdiscType:  "clsact",
	}
}

// ensureClsact gives link a clsact qdisc, and returns the class for our filters on it.
func ensureClsact(link netlink.Link) (class uint32, _ error) {
	err := netlink.QdiscAdd(clsact(link))
	if err == nil {
		return classOwnQdisc, nil
	}
	qdiscs, _ := netlink.QdiscList(link)
	if !slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
		return 0, fmt.Errorf("add a clsact qdisc to %s (an ingress qdisc there must become a clsact one): %w", link.Attrs().Name, err)
	}
	ours, _, err := listFilters(link)
	if len(ours) > 0 {
		return ours[0].ClassId, err
	}
	return classForeignQdisc, err
}

// listFilters returns our filters on link, and whether it has any others.
func listFilters(link netlink.Link) (ours []*netlink.U32, others bool, _ error) {
	for _, hook := range hooks {
		filters, err := netlink.FilterList(link, hook)
		if err != nil {
			return nil, false, fmt.Errorf("list the filters of %s: %w", link.Attrs().Name, err)
		}
		for _, f := range filters {
			if u, ok := f.(*netlink.U32); ok && (u.ClassId == classForeignQdisc || u.ClassId == classOwnQdisc) {
				ours = append(ours, u)
			} else {
				others = true
			}
		}
	}
	return ours, others, nil
}

// removeFilters removes our filters for the EtherTypes that match, and
// then the qdisc if we made it and nothing else uses it.
func removeFilters(link netlink.Link, match func(etherType uint16) bool) error {
	ours, inUse, err := listFilters(link)
	if len(ours) == 0 {
		return err
	}
	for _, f := range ours {
		if !match(f.Protocol) {
			inUse = true
			continue
		}
		f.Handle = 0 // The whole priority, with the hash table that u32 made for it.
		err = errors.Join(err, netlink.FilterDel(&netlink.U32{FilterAttrs: f.FilterAttrs}))
	}
	if !inUse && ours[0].ClassId == classOwnQdisc {
		err = errors.Join(err, netlink.QdiscDel(clsact(link)))
	}
	return err
}

func etherType(ipv6 bool) uint16 {
	if ipv6 {
		return unix.ETH_P_IPV6
	}
	return unix.ETH_P_IP
}

// matchBytes matches bytes at an offset from the IP header.
func matchBytes(offset int32, value []byte) (keys []netlink.TcU32Key) {
	for word := range slices.Chunk(value, 4) {
		keys, offset = append(keys, netlink.TcU32Key{Off: offset, Mask: 0xffffffff, Val: binary.BigEndian.Uint32(word)}), offset+4
	}
	return keys
}

// linkLocalPIM matches PIM to ALL-PIM-ROUTERS.
func linkLocalPIM(ipv6 bool) []netlink.TcU32Key {
	if ipv6 {
		return append(matchBytes(24, pim.AllRouters(netip.IPv6Unspecified()).AsSlice()), netlink.TcU32Key{Off: 4, Mask: 0xff << 8, Val: pim.Protocol << 8})
	}
	return append(matchBytes(16, pim.AllRouters(netip.IPv4Unspecified()).AsSlice()), netlink.TcU32Key{Off: 8, Mask: 0xff << 16, Val: pim.Protocol << 16})
}

// addFilters turns link's outgoing link-local PIM to tap, and all that is
// written to tap into link's input. Of the link-local PIM that link receives,
// only frames from sender pass, which is an address that the wire never sees.
func addFilters(link, tap netlink.Link, ipv6 bool, sender net.HardwareAddr) error {
	class, err := ensureClsact(link)
	if err != nil {
		return err
	}
	if _, err := ensureClsact(tap); err != nil {
		return err
	}
	priority := uint16(firstPriority)
	if ipv6 {
		priority += 2
	}
	verdict := func(v netlink.TcAct) netlink.Action {
		return &netlink.GenericAction{ActionAttrs: netlink.ActionAttrs{Action: v}}
	}
	inject := netlink.NewMirredAction(link.Attrs().Index)
	inject.MirredAction = netlink.TCA_INGRESS_REDIR
	fromSender := matchBytes(-8, binary.BigEndian.AppendUint16(slices.Clone(sender), etherType(ipv6)))

	for _, f := range []struct {
		on       netlink.Link
		hook     uint32
		priority uint16
		keys     []netlink.TcU32Key
		action   netlink.Action
	}{
		{link, netlink.HANDLE_MIN_INGRESS, priority, fromSender, verdict(netlink.TC_ACT_OK)},
		{link, netlink.HANDLE_MIN_INGRESS, priority + 1, linkLocalPIM(ipv6), verdict(netlink.TC_ACT_SHOT)},
		{link, netlink.HANDLE_MIN_EGRESS, priority, linkLocalPIM(ipv6), netlink.NewMirredAction(tap.Attrs().Index)},
		{tap, netlink.HANDLE_MIN_INGRESS, priority, fromSender, inject},
	} {
		if err := netlink.FilterAdd(&netlink.U32{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: f.on.Attrs().Index, Parent: f.hook, Priority: f.priority, Protocol: etherType(ipv6)},
			ClassId:     class,
			Sel:         &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: slices.Clip(f.keys)}, // The library sends all of its capacity.
			Actions:     []netlink.Action{f.action},
		}); err != nil {
			if ours, others, _ := listFilters(link); len(ours) == 0 && !others && class == classOwnQdisc {
				_ = netlink.QdiscDel(clsact(link)) // No filter is left to say that it is ours.
			}
			return fmt.Errorf("add a filter to %s (the kernel needs cls_u32, act_mirred and act_gact): %w", f.on.Attrs().Name, err)
		}
	}
	return nil
}
