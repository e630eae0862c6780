package forward

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// The rtnetlink families of the two multicast forwarding caches, and the
// tables that each uses for the default VRF.
var caches = []struct {
	family       uint8
	defaultTable uint32
}{{128, unix.RT_TABLE_DEFAULT}, {129, unix.RT_TABLE_MAIN}}

// Flows lists the kernel's entries in a VRF, whoever made them: all, or those of one group.
func Flows(vrf links.VRF, group []byte) (flows []*hostv1.McastFlow, _ error) {
	names, err := links.Names()
	if err != nil {
		return nil, err
	}
	err = readFlows(names, func(table uint32, flow *hostv1.McastFlow) {
		if table == vrf.Table && (len(group) == 0 || bytes.Equal(flow.GetGroup(), group)) {
			flows = append(flows, flow)
		}
	})
	return flows, err
}

// readFlows visits the kernel's entries, each with the table of its VRF. names
// gives the links their names.
func readFlows(names map[int]string, visit func(table uint32, flow *hostv1.McastFlow)) error {
	for _, cache := range caches {
		dump := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
		dump.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: cache.family}})
		err := dump.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(m []byte) bool {
			// A kernel without the family answers with all the others.
			if header := nl.DeserializeRtMsg(m); header.Family == cache.family && header.Flags&unix.RTNH_F_UNRESOLVED == 0 {
				flow, table := parseFlow(m[unix.SizeofRtMsg:], names)
				if table == cache.defaultTable {
					table = 0
				}
				visit(table, flow)
			}
			return true
		})
		if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
			return fmt.Errorf("read the multicast forwarding table: %w", err)
		}
	}
	return nil
}

func parseFlow(b []byte, names map[int]string) (flow *hostv1.McastFlow, table uint32) {
	native := binary.NativeEndian
	flow = &hostv1.McastFlow{}
	attributes, _ := nl.ParseRouteAttr(b)
	for _, a := range attributes {
		switch v := a.Value; a.Attr.Type &^ unix.NLA_F_NESTED {
		case unix.RTA_TABLE:
			table = native.Uint32(v)
		case unix.RTA_SRC:
			if source, _ := netip.AddrFromSlice(v); !source.IsUnspecified() {
				flow.Source = source.AsSlice()
			}
		case unix.RTA_DST:
			flow.Group = slices.Clone(v)
		case unix.RTA_IIF:
			flow.InLink = names[int(native.Uint32(v))]
		case unix.RTA_MULTIPATH:
			for hop := range slices.Chunk(v, unix.SizeofRtNexthop) {
				flow.OutLinks = append(flow.OutLinks, names[int(native.Uint32(hop[4:]))])
			}
		case unix.RTA_MFC_STATS:
			flow.Packets, flow.Bytes, flow.WrongLink = native.Uint64(v), native.Uint64(v[8:]), native.Uint64(v[16:])
		}
	}
	if flow.Source == nil { // See mfcctl.
		flow.OutLinks = slices.DeleteFunc(flow.OutLinks, func(name string) bool { return name == flow.InLink })
	}
	return flow, table
}
