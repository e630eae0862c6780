package linux

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"unique"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A RouteKey names a destination in a routing table. It is smaller than one with a netip.Prefix, and has no pointer.
type RouteKey struct {
	Table   uint32
	address [16]byte
	bits    uint8
	is6     bool
}

// MakeRouteKey returns the key of a prefix in a table.
func MakeRouteKey(table uint32, p netip.Prefix) RouteKey {
	k := RouteKey{Table: table, bits: uint8(p.Bits()), is6: p.Addr().Is6()}
	copy(k.address[:], p.Addr().AsSlice())
	return k
}

// Is6 reports whether the destination is of IPv6.
func (k RouteKey) Is6() bool { return k.is6 }

// Prefix returns the destination.
func (k RouteKey) Prefix() netip.Prefix {
	if k.is6 {
		return netip.PrefixFrom(netip.AddrFrom16(k.address), int(k.bits))
	}
	return netip.PrefixFrom(netip.AddrFrom4([4]byte(k.address[:])), int(k.bits))
}

func (k RouteKey) String() string { return fmt.Sprintf("%s in table %d", k.Prefix(), k.Table) }

// A Protocol says who installed a route.
type Protocol uint8

// A Path is all that decides how a route forwards: its type, next hops,
// encapsulation, source and metrics. Next hops are inline, so a Path outlives
// the next-hop objects of the route that it came from. Paths are comparable
// and share their memory. The zero Path is one that cannot be copied.
type Path struct{ encoded unique.Handle[string] }

// MakePath returns the Path with that route type, scope, next-hop flags and
// encoded netlink attributes.
func MakePath(kind, scope, flags uint8, attributes []byte) Path {
	return Path{unique.Make(string(append([]byte{kind, scope, flags}, attributes...)))}
}

// A Route is a route of the kernel. netlink.Route is some twenty times
// the size, and drops attributes that it does not know.
type Route struct {
	RouteKey
	Protocol Protocol
	Metric   uint32
	Path     Path
}

var native = binary.NativeEndian

// parseRoute decodes the payload of a route message, if it is a plain route of IPv4 or IPv6.
func parseRoute(b []byte) (Route, bool) {
	if len(b) < unix.SizeofRtMsg {
		return Route{}, false
	}
	msg := nl.DeserializeRtMsg(b)
	attributes, err := nl.ParseRouteAttr(b[unix.SizeofRtMsg:])
	is6 := msg.Family == unix.AF_INET6
	if err != nil || msg.Family != unix.AF_INET && !is6 || msg.Tos != 0 || msg.Src_len != 0 || msg.Flags&unix.RTM_F_CLONED != 0 {
		return Route{}, false
	}
	r := Route{RouteKey: RouteKey{Table: uint32(msg.Table), bits: msg.Dst_len, is6: is6}, Protocol: Protocol(msg.Protocol)}
	unicast, hasNextHop := msg.Type == unix.RTN_UNICAST, false
	var path []byte
	for _, a := range attributes {
		switch kind := a.Attr.Type &^ unix.NLA_F_NESTED; kind {
		case unix.RTA_DST:
			copy(r.address[:], a.Value)
		case unix.RTA_TABLE:
			r.Table = native.Uint32(a.Value)
		case unix.RTA_PRIORITY:
			r.Metric = native.Uint32(a.Value)
		case unix.RTA_MULTIPATH:
			if hops := liveHops(a.Value); unicast && len(hops) > 0 {
				if index := deviceOnlyHop(hops); is6 && index != nil {
					kind, hops = unix.RTA_OIF, index // Only a next-hop object can have such a hop among others.
				}
				path, hasNextHop = appendAttribute(path, kind, hops), true
			}
		case unix.RTA_OIF, unix.RTA_GATEWAY, unix.RTA_VIA, unix.RTA_ENCAP, unix.RTA_ENCAP_TYPE,
			unix.RTA_PREFSRC, unix.RTA_METRICS, unix.RTA_FLOW:
			// A blackhole is listed with a device, but may not be added with one.
			if unicast {
				path, hasNextHop = appendAttribute(path, a.Attr.Type, a.Value), hasNextHop || kind == unix.RTA_OIF
			}
		}
	}
	if hasNextHop || !unicast {
		r.Path = MakePath(msg.Type, msg.Scope, uint8(msg.Flags&unix.RTNH_F_ONLINK), path)
	}
	return r, true
}

// liveHops copies a list of struct rtnexthop without the dead ones, and
// without the flags that the kernel reports but does not accept.
func liveHops(b []byte) []byte {
	var hops []byte
	for len(b) >= unix.SizeofRtNexthop {
		size := int(native.Uint16(b))
		if size < unix.SizeofRtNexthop || size > len(b) {
			break
		}
		if flags := b[2]; flags&unix.RTNH_F_DEAD == 0 {
			hops = append(append(hops, b[0], b[1], flags&unix.RTNH_F_ONLINK), b[3:size]...)
		}
		b = b[size:]
	}
	return hops
}

// deviceOnlyHop returns the encoded interface index of the first of liveHops' that has no gateway, or nil.
func deviceOnlyHop(hops []byte) []byte {
	for ; len(hops) > 0; hops = hops[native.Uint16(hops):] {
		if native.Uint16(hops) == unix.SizeofRtNexthop {
			return hops[4:unix.SizeofRtNexthop]
		}
	}
	return nil
}

func appendAttribute(b []byte, kind uint16, value []byte) []byte {
	b = native.AppendUint16(native.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value))), kind)
	return append(append(b, value...), make([]byte, -len(value)&3)...)
}

// A RouteChange adds, replaces or deletes a route. Deletion ignores the Path.
type RouteChange struct {
	Route
	Delete bool
}

// appendTo appends the netlink request for c.
func (c RouteChange) appendTo(b []byte, sequence uint32) []byte {
	kind, flags := uint16(unix.RTM_DELROUTE), uint16(unix.NLM_F_REQUEST)
	path := string([]byte{unix.RTN_UNSPEC, unix.RT_SCOPE_NOWHERE, 0})
	if !c.Delete {
		kind, flags = unix.RTM_NEWROUTE, flags|unix.NLM_F_CREATE|unix.NLM_F_REPLACE
		path = c.Path.encoded.Value()
	}
	start := len(b)
	b = native.AppendUint16(native.AppendUint16(native.AppendUint32(b, 0), kind), flags)
	b = native.AppendUint32(native.AppendUint32(b, sequence), 0)
	family, address := byte(unix.AF_INET), c.address[:4]
	if c.is6 {
		family, address = unix.AF_INET6, c.address[:]
	}
	b = append(b, family, c.bits, 0, 0, unix.RT_TABLE_UNSPEC, byte(c.Protocol), path[1], path[0])
	b = native.AppendUint32(b, uint32(path[2]))
	b = appendAttribute(b, unix.RTA_DST, address)
	b = appendAttribute(b, unix.RTA_TABLE, native.AppendUint32(nil, c.Table))
	b = appendAttribute(b, unix.RTA_PRIORITY, native.AppendUint32(nil, c.Metric))
	b = append(b, path[3:]...)
	native.PutUint32(b[start:], uint32(len(b)-start))
	return b
}
