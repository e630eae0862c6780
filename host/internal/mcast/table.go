package mcast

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

// A portSpec is a link, a tunnel, or if zero, nothing.
type portSpec struct {
	link   string
	tunnel tunnel
	to     destination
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

// A table is one VRF's multicast forwarding, for both IP versions.
type table struct {
	vrf     links.VRF
	limit   int       // of entries
	sockets []*mroute // IPv4, then IPv6 if the kernel has it
	noIPv6  error
	ports   [maxSlots]port
	entries map[flowKey]entry
	// failed holds the entries that the kernel refused, to be tried again.
	failed map[flowKey]error
	// torn is set while the ports are being changed.
	torn bool
}

func newTable(vrf links.VRF) *table {
	return &table{vrf: vrf, limit: maxEntries, entries: make(map[flowKey]entry), failed: make(map[flowKey]error)}
}

func openTable(vrf links.VRF) (*table, error) {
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

func (t *table) close() (err error) {
	for _, s := range t.sockets {
		err = errors.Join(err, s.close())
	}
	for _, p := range t.ports {
		if p.index != 0 && p.link == "" {
			err = errors.Join(err, deleteDevice(p.index))
		}
	}
	return err
}

// describePorts returns the ports that are in the kernel.
func (t *table) describePorts() *hostv1.McastPorts {
	ports := &hostv1.McastPorts{}
	for slot, p := range t.ports {
		wire := &hostv1.McastPort{Slot: uint32(slot), Kind: &hostv1.McastPort_Link{Link: p.link}}
		if p.link == "" {
			wire.Kind = &hostv1.McastPort_Tunnel{Tunnel: &hostv1.McastTunnel{
				Local: p.tunnel.local.AsSlice(), UdpPort: uint32(p.tunnel.udpPort), ReceiveVni: p.tunnel.receiveVNI,
				Remote: p.to.address.AsSlice(), SendVni: p.to.vni,
			}}
		}
		if p.index != 0 {
			ports.Ports = append(ports.Ports, wire)
		}
	}
	return ports
}

func (t *table) markStale() {
	for k, e := range t.entries {
		t.entries[k] = entry{e.forwarding, true}
	}
}

// apply carries out a request. One that is invalid changes nothing. It calls
// deposit before and after it changes the ports.
func (t *table) apply(request *hostv1.McastForwardRequest, deposit func()) error {
	specs, err := parsePorts(request.GetPorts())
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	keys, added := make([]flowKey, len(request.GetEntries())), 0
	for i, e := range request.GetEntries() {
		if keys[i], err = parseEntry(e); err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		if _, known := t.entries[keys[i]]; !known && !e.GetRemove() {
			added++
		}
	}
	if len(t.entries)+added > t.limit {
		return status.Errorf(codes.ResourceExhausted, "a table holds at most %d entries", t.limit)
	}

	var fresh uint32
	if request.GetPorts() != nil {
		fresh = t.setPorts(specs, deposit)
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
	if fresh == 0 && !request.GetSynced() {
		return nil
	}
	for k, e := range t.entries {
		switch {
		case e.stale && request.GetSynced():
			t.remove(k)
		case !e.stale && (e.out|1<<e.in)&fresh != 0:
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
		slot, spec := p.GetSlot(), portSpec{link: p.GetLink()}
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
			spec.tunnel, spec.to = tunnel{local, uint16(t.GetUdpPort()), t.GetReceiveVni()}, destination{remote, t.GetSendVni()}
		}
		if spec == (portSpec{}) || specs[slot] != (portSpec{}) {
			return specs, fmt.Errorf("slot %d needs exactly one link or tunnel", slot)
		}
		specs[slot] = spec
	}
	return specs, nil
}

// setPorts makes the kernel match specs, and returns the slots that it filled anew.
func (t *table) setPorts(specs [maxSlots]portSpec, deposit func()) (fresh uint32) {
	var wrong []uint8
	changing := false
	for slot, spec := range specs {
		p := &t.ports[slot]
		if p.link != spec.link || p.tunnel != spec.tunnel || p.index != 0 && !t.intact(p) {
			wrong = append(wrong, uint8(slot))
		} else if p.to == spec.to {
			p.problem = nil
			continue
		}
		changing = true
	}
	if !changing {
		return 0
	}
	t.torn = true
	deposit()
	defer func() { t.torn = false; deposit() }()

	for _, slot := range wrong { // First, as a link or VNI may move to another slot.
		t.ports[slot].problem = t.vacate(slot)
	}
	for slot, spec := range specs {
		p := &t.ports[slot]
		if spec == (portSpec{}) {
			continue
		}
		if p.index == 0 {
			if p.problem = t.occupy(uint8(slot), spec); p.problem != nil {
				continue
			}
			fresh |= 1 << slot
		}
		if p.to != spec.to {
			if p.problem = redirect(p.index, p.to, spec.to); p.problem == nil {
				p.to = spec.to
			}
		}
	}
	return fresh
}

// intact reports whether a port's device is as occupy left it.
func (t *table) intact(p *port) bool {
	link, err := netlink.LinkByIndex(p.index)
	return err == nil && t.vrf.Holds(link) &&
		(link.Attrs().Name == p.link || isTunnel(link) && link.Attrs().Flags&net.FlagUp != 0)
}

func (t *table) occupy(slot uint8, spec portSpec) (err error) {
	p := port{portSpec: portSpec{link: spec.link, tunnel: spec.tunnel}}
	if spec.link == "" {
		p.index, err = spec.tunnel.create(t.vrf)
	} else {
		p.index, err = t.findLink(spec.link)
	}
	if err != nil {
		return err
	}
	t.ports[slot] = p
	for _, s := range t.sockets {
		if err := s.addVif(slot, p.index); err != nil {
			return errors.Join(fmt.Errorf("route multicast in slot %d: %w", slot, err), t.vacate(slot))
		}
	}
	return nil
}

func (t *table) findLink(name string) (int, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return 0, fmt.Errorf("interface %s: %w", name, err)
	}
	if !t.vrf.Holds(link) {
		return 0, fmt.Errorf("interface %s is in another VRF, or in a bridge or bond", name)
	}
	return link.Attrs().Index, nil
}

func (t *table) vacate(slot uint8) error {
	p := t.ports[slot]
	t.ports[slot] = port{}
	if p.index == 0 {
		return nil
	}
	for _, s := range t.sockets {
		s.deleteVif(slot)
	}
	if p.link != "" {
		return nil
	}
	return deleteDevice(p.index)
}

// socket returns the socket for a flow's IP version, or nil.
func (t *table) socket(k flowKey) *mroute {
	for _, s := range t.sockets {
		if s.ipv6 == k.group.Is6() {
			return s
		}
	}
	return nil
}

func (t *table) install(k flowKey, f forwarding) {
	t.entries[k] = entry{forwarding: f}
	err := t.noIPv6
	if s := t.socket(k); s != nil {
		err = s.setEntry(k, f)
	}
	if delete(t.failed, k); err != nil {
		t.failed[k] = err
	}
}

func (t *table) remove(k flowKey) {
	delete(t.entries, k)
	delete(t.failed, k)
	if s := t.socket(k); s != nil {
		s.deleteEntry(k)
	}
}

func (t *table) problems() (list []string) {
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
