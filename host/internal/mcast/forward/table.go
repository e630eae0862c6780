// Package forward programs one VRF's multicast forwarding in the kernel: the routing
// sockets, their interfaces and entries, and the VXLAN tunnels between PEs.
//
// A [Table] has no lock. Package mcast uses it under the lock of its leases, and the
// holder only closes it. Calls block on the kernel, for longer the more entries they change.
package forward

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// maxEntries has room for a million flows beside as many stale ones.
const maxEntries = 2_000_000

// A portSpec is a link, a tunnel, or if zero, nothing. Its JSON is part of a State.
type portSpec struct {
	Link string `json:"link"`
	tunnel
	destination
}

// A port is a slot as it is in the kernel.
type port struct {
	portSpec
	index   int // of its device; 0 while it has none
	problem error
}

type entry struct {
	forwarding
	// stale marks an entry of an earlier stream.
	stale bool
}

// A Table is one VRF's multicast forwarding, for both IP versions.
type Table struct {
	vrf     links.VRF
	limit   int       // of entries
	sockets []*mroute // IPv4, then IPv6 if the kernel has it
	noIPv6  error
	ports   [maxSlots]port
	entries map[flowKey]entry
	// failed holds the entries that the kernel refused, to be tried again.
	failed map[flowKey]error
	// changing is set while the ports are being changed.
	changing bool
}

func newTable(vrf links.VRF) *Table {
	return &Table{vrf: vrf, limit: maxEntries, entries: make(map[flowKey]entry), failed: make(map[flowKey]error)}
}

// Open takes over the multicast routing of a VRF.
func Open(vrf links.VRF) (*Table, error) {
	v4, err := openMroute(vrf.Table, false)
	if err != nil {
		return nil, err
	}
	t := newTable(vrf)
	t.sockets = append(t.sockets, v4)
	if v6, err := openMroute(vrf.Table, true); err != nil {
		t.noIPv6 = fmt.Errorf("IPv6: %w", err)
	} else {
		t.sockets = append(t.sockets, v6)
	}
	return t, nil
}

// Close removes the entries, interfaces and tunnels from the kernel.
func (t *Table) Close() (err error) {
	for _, s := range t.sockets {
		err = errors.Join(err, s.close())
	}
	for _, p := range t.ports {
		if p.index != 0 && p.Link == "" {
			err = errors.Join(err, links.DeleteOwn(p.index))
		}
	}
	return err
}

// Ports returns the ports that are in the kernel.
func (t *Table) Ports() *hostv1.McastPorts {
	ports := &hostv1.McastPorts{}
	for slot, p := range t.ports {
		wire := &hostv1.McastPort{Slot: uint32(slot), Kind: &hostv1.McastPort_Link{Link: p.Link}}
		if p.Link == "" {
			wire.Kind = &hostv1.McastPort_Tunnel{Tunnel: &hostv1.McastTunnel{
				Local: p.Local.AsSlice(), UdpPort: uint32(p.UDPPort), ReceiveVni: p.ReceiveVNI,
				Remote: p.Remote.AsSlice(), SendVni: p.SendVNI,
			}}
		}
		if p.index != 0 {
			ports.Ports = append(ports.Ports, wire)
		}
	}
	return ports
}

// MarkStale marks all entries, so that a synced request removes those that were not sent again.
func (t *Table) MarkStale() {
	for k, e := range t.entries {
		t.entries[k] = entry{e.forwarding, true}
	}
}

// Apply carries out a request. One that is invalid changes nothing. It calls
// checkpoint before and after it changes the ports.
func (t *Table) Apply(request *hostv1.McastForwardRequest, checkpoint func()) error {
	specs, err := parsePorts(request.GetPorts())
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	keys, added := make([]flowKey, len(request.GetEntries())), 0
	for i, e := range request.GetEntries() {
		keys[i], err = parseEntry(e)
		if err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		if _, known := t.entries[keys[i]]; !known && !e.GetRemove() {
			added++
		}
	}
	if len(t.entries)+added > t.limit {
		return status.Errorf(codes.ResourceExhausted, "a table holds at most %d entries", t.limit)
	}

	var filled uint32
	if request.GetPorts() != nil {
		filled = t.setPorts(specs, checkpoint)
		for k := range t.failed {
			t.install(k, t.entries[k].forwarding)
		}
	}
	for i, e := range request.GetEntries() {
		if e.GetRemove() {
			t.remove(keys[i])
		} else {
			t.install(keys[i], forwarding{uint8(e.GetInSlot()), e.GetOutSlots()})
		}
	}
	if filled == 0 && !request.GetSynced() {
		return nil
	}
	for k, e := range t.entries {
		switch {
		case e.stale && request.GetSynced():
			t.remove(k)
		case !e.stale && (e.out|1<<e.in)&filled != 0:
			t.install(k, e.forwarding) // The kernel left out the slots that were empty at the time.
		}
	}
	return nil
}

func parseEntry(e *hostv1.McastEntry) (k flowKey, _ error) {
	k.group, _ = netip.AddrFromSlice(e.GetGroup())
	k.source, _ = netip.AddrFromSlice(e.GetSource())
	switch {
	case !k.group.IsMulticast() || k.group.Is4In6():
		return k, fmt.Errorf("%x is not a multicast group", e.GetGroup())
	case len(e.GetSource()) > 0 && (k.source.BitLen() != k.group.BitLen() || k.source.IsUnspecified()):
		return k, fmt.Errorf("%x is not a source for %s", e.GetSource(), k.group)
	case e.GetInSlot() >= maxSlots:
		return k, fmt.Errorf("there is no slot %d", e.GetInSlot())
	}
	return k, nil
}

func parsePorts(ports *hostv1.McastPorts) (specs [maxSlots]portSpec, _ error) {
	for _, p := range ports.GetPorts() {
		slot, spec := p.GetSlot(), portSpec{Link: p.GetLink()}
		if slot >= maxSlots {
			return specs, fmt.Errorf("there is no slot %d: the kernel has %d multicast interfaces in a VRF", slot, maxSlots)
		}
		if t := p.GetTunnel(); t != nil {
			local, _ := netip.AddrFromSlice(t.GetLocal())
			remote, _ := netip.AddrFromSlice(t.GetRemote())
			if !local.IsValid() || local.BitLen() != remote.BitLen() || remote.IsMulticast() || t.GetUdpPort()-1 >= 65535 ||
				t.GetReceiveVni()-1 >= maxVNI || t.GetSendVni() > maxVNI {
				return specs, fmt.Errorf("slot %d: a tunnel needs two unicast addresses of one family, a UDP port, and VNIs up to %d", slot, maxVNI)
			}
			spec.tunnel, spec.destination = tunnel{local, uint16(t.GetUdpPort()), t.GetReceiveVni()}, destination{remote, t.GetSendVni()}
		}
		if spec == (portSpec{}) || specs[slot] != (portSpec{}) {
			return specs, fmt.Errorf("slot %d needs exactly one link or tunnel", slot)
		}
		specs[slot] = spec
	}
	return specs, nil
}

// setPorts makes the kernel match specs, and returns the slots that it filled anew.
func (t *Table) setPorts(specs [maxSlots]portSpec, checkpoint func()) (filled uint32) {
	var wrong []uint8
	differs := false
	for slot, spec := range specs {
		p := &t.ports[slot]
		if p.Link != spec.Link || p.tunnel != spec.tunnel || p.index != 0 && !t.intact(p) {
			wrong = append(wrong, uint8(slot))
		} else if p.destination == spec.destination {
			p.problem = nil
			continue
		}
		differs = true
	}
	if !differs {
		return 0
	}
	t.changing = true
	checkpoint()
	defer func() { t.changing = false; checkpoint() }()

	for _, slot := range wrong { // First, as a link or VNI may move to another slot.
		t.ports[slot].problem = t.removePort(slot)
	}
	for slot, spec := range specs {
		p := &t.ports[slot]
		if spec == (portSpec{}) {
			continue
		}
		if p.index == 0 {
			p.problem = t.addPort(uint8(slot), spec)
			if p.problem != nil {
				continue
			}
			filled |= 1 << slot
		}
		if p.destination != spec.destination {
			p.problem = redirect(p.index, p.destination, spec.destination)
			if p.problem == nil {
				p.destination = spec.destination
			}
		}
	}
	return filled
}

// intact reports whether a port's device is as addPort left it.
func (t *Table) intact(p *port) bool {
	link, err := netlink.LinkByIndex(p.index)
	return err == nil && t.vrf.Holds(link) &&
		(link.Attrs().Name == p.Link || isTunnel(link) && link.Attrs().Flags&net.FlagUp != 0)
}

func (t *Table) addPort(slot uint8, spec portSpec) (err error) {
	p := port{portSpec: portSpec{Link: spec.Link, tunnel: spec.tunnel}}
	if spec.Link == "" {
		p.index, err = spec.createDevice(t.vrf)
	} else {
		p.index, err = t.findLink(spec.Link)
	}
	if err != nil {
		return err
	}
	t.ports[slot] = p
	for _, s := range t.sockets {
		if err := s.addVif(slot, p.index); err != nil {
			return errors.Join(fmt.Errorf("route multicast in slot %d: %w", slot, err), t.removePort(slot))
		}
	}
	return nil
}

func (t *Table) findLink(name string) (int, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return 0, fmt.Errorf("interface %s: %w", name, err)
	}
	if !t.vrf.Holds(link) {
		return 0, fmt.Errorf("interface %s is in another VRF, or in a bridge or bond", name)
	}
	return link.Attrs().Index, nil
}

func (t *Table) removePort(slot uint8) error {
	p := t.ports[slot]
	t.ports[slot] = port{}
	if p.index == 0 {
		return nil
	}
	for _, s := range t.sockets {
		s.deleteVif(slot)
	}
	if p.Link != "" {
		return nil
	}
	return links.DeleteOwn(p.index)
}

// socket returns the socket for a flow's IP version, or nil.
func (t *Table) socket(k flowKey) *mroute {
	for _, s := range t.sockets {
		if s.ipv6 == k.group.Is6() {
			return s
		}
	}
	return nil
}

func (t *Table) install(k flowKey, f forwarding) {
	t.entries[k] = entry{forwarding: f}
	err := t.noIPv6
	if s := t.socket(k); s != nil {
		err = s.setEntry(k, f)
	}
	delete(t.failed, k)
	if err != nil {
		t.failed[k] = err
	}
}

func (t *Table) remove(k flowKey) {
	delete(t.entries, k)
	delete(t.failed, k)
	if s := t.socket(k); s != nil {
		s.deleteEntry(k)
	}
}

// Problems says which ports and entries the kernel refused.
func (t *Table) Problems() (list []string) {
	for _, p := range t.ports {
		if p.problem != nil {
			list = append(list, p.problem.Error())
		}
	}
	for _, err := range t.failed {
		return append(list, fmt.Sprintf("%d forwarding entries are not installed: %v", len(t.failed), err))
	}
	return list
}
