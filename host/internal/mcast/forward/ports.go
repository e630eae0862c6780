package forward

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

// A portSpec is a link, a tunnel, or if zero, nothing. Its JSON is part of a State.
type portSpec struct {
	Link string `json:"link"`
	tunnel
	destination
}

func (s portSpec) replicates() bool { return s.Local.IsValid() && !s.Remote.IsValid() }

// sameDevice reports whether one port can become the other by a change of destination.
func (s portSpec) sameDevice(o portSpec) bool {
	return s.Link == o.Link && s.tunnel == o.tunnel && s.replicates() == o.replicates()
}

// collides reports whether the two cannot be in the kernel at once.
func (s portSpec) collides(o portSpec) bool {
	return s.Link != "" && s.Link == o.Link || s.ReceiveVNI != 0 && s.ReceiveVNI == o.ReceiveVNI || s.replicates() && o.replicates()
}

// A port is a slot as it is in the kernel. One with a device and no portSpec
// is a tunnel that could not be deleted.
type port struct {
	portSpec
	index   int // of its device; 0 while it has none
	problem error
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
		if p.portSpec != (portSpec{}) {
			ports.Ports = append(ports.Ports, wire)
		}
	}
	return ports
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
			replicates := len(t.GetRemote()) == 0 && t.GetSendVni() == 0
			if !local.IsValid() || !replicates && local.BitLen() != remote.BitLen() || remote.IsMulticast() || t.GetUdpPort()-1 >= 65535 ||
				t.GetReceiveVni()-1 >= maxVNI || t.GetSendVni() > maxVNI {
				return specs, fmt.Errorf("slot %d: a tunnel needs two unicast addresses of one family, a UDP port, and VNIs up to %d", slot, maxVNI)
			}
			if replicates && slices.ContainsFunc(specs[:], portSpec.replicates) {
				return specs, fmt.Errorf("slot %d: only one tunnel may have no remote", slot)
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

// change runs a change to a port between checkpoints. If the agent dies in the midst
// of making or deleting a tunnel, the next one finds out. Any other change is torn.
func (t *Table) change(slot uint8, tears bool, checkpoint func(), do func() error) {
	if tears {
		t.changing = true
		checkpoint()
	}
	err := do()
	t.ports[slot].problem, t.changing = err, false
	checkpoint()
}

// addPorts puts the wanted ports in the kernel, and returns the slots that it
// filled anew. It removes only what is in their way.
func (t *Table) addPorts(checkpoint func()) (filled uint32) {
	for slot := range uint8(maxSlots) { // First, as a link or VNI may move to another slot.
		p, spec := &t.ports[slot], t.wanted[slot]
		p.problem = nil
		inTheWay := spec != (portSpec{}) || slices.ContainsFunc(t.wanted[:], p.collides)
		if p.index != 0 && inTheWay && (!p.sameDevice(spec) || !t.intact(p)) {
			t.change(slot, p.Link != "", checkpoint, func() error { return t.removePort(slot) })
		}
	}
	for slot := range uint8(maxSlots) {
		p, spec := &t.ports[slot], t.wanted[slot]
		switch {
		case spec == (portSpec{}) || p.problem != nil:
		case p.index == 0:
			t.change(slot, spec.Link != "", checkpoint, func() error { return t.addPort(slot, spec) })
			if p.index != 0 {
				filled |= 1 << slot
			}
		case p.destination != spec.destination && spec.SendVNI != 0:
			t.change(slot, true, checkpoint, func() error { return p.redirect(spec.destination) })
		}
	}
	return filled
}

// retirePorts removes the ports that are no longer wanted, and silences the tunnels that are to send nothing.
func (t *Table) retirePorts(checkpoint func()) {
	for slot := range uint8(maxSlots) {
		switch p, spec := &t.ports[slot], t.wanted[slot]; {
		case p.index == 0 || p.problem != nil:
		case spec == (portSpec{}):
			t.change(slot, p.Link != "", checkpoint, func() error { return t.removePort(slot) })
		case p.destination != spec.destination:
			t.change(slot, true, checkpoint, func() error { return p.redirect(spec.destination) })
		}
	}
}

// intact reports whether a port's device is as addPort left it.
func (t *Table) intact(p *port) bool {
	link, err := netlink.LinkByIndex(p.index)
	return err == nil && t.vrf.Holds(link) &&
		(link.Attrs().Name == p.Link || isTunnel(link) && link.Attrs().Flags&net.FlagUp != 0)
}

func (t *Table) addPort(slot uint8, spec portSpec) (err error) {
	p := port{portSpec: spec}
	p.SendVNI = 0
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
	return t.ports[slot].redirect(spec.destination)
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

// removePort keeps the device of a tunnel that it cannot delete, to try again.
func (t *Table) removePort(slot uint8) error {
	p := &t.ports[slot]
	var err error
	if p.Link == "" {
		err = t.deleteDevice(p.index)
	}
	for _, s := range t.sockets {
		s.deleteVif(slot)
	}
	if p.replicates() {
		clear(t.sending)
	}
	if err != nil {
		*p = port{index: p.index, problem: fmt.Errorf("delete the tunnel in slot %d: %w", slot, err)}
	} else {
		*p = port{}
	}
	return p.problem
}
