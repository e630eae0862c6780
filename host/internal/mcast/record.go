package mcast

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// A record is all that another process needs to carry on with a lease, or to
// end it. Its JSON passes between releases; see protocolVersion.
type record struct {
	ID    uint64         `json:"id"`
	Owner endpoint.Owner `json:"owner,omitempty"`
	// Until is of linux.Uptime.
	Until time.Duration `json:"until_ns"`
	// Exactly one of these two is set.
	Table     *tableRecord     `json:"table,omitempty"`
	Diversion *diversionRecord `json:"diversion,omitempty"`

	// files are a table's sockets, IPv4's first, or a diversion's tap.
	files []*os.File
}

type tableRecord struct {
	VRF      string       `json:"vrf"`
	VRFIndex int          `json:"vrf_index"`
	Table    uint32       `json:"table"`
	Ports    []portRecord `json:"ports"`
	// Torn says that the ports were being changed, so the kernel may differ.
	Torn bool `json:"torn"`
}

type portRecord struct {
	Slot       uint8      `json:"slot"`
	Index      int        `json:"index"`
	Link       string     `json:"link"`
	Local      netip.Addr `json:"local"`
	UDPPort    uint16     `json:"udp_port"`
	ReceiveVNI uint32     `json:"receive_vni"`
	Remote     netip.Addr `json:"remote"`
	SendVNI    uint32     `json:"send_vni"`
}

type diversionRecord struct {
	Link        string `json:"link"`
	Index       int    `json:"index"`
	IPv6        bool   `json:"ipv6"`
	TapIndex    int    `json:"tap_index"`
	Sender      []byte `json:"sender"`
	HelloSource []byte `json:"hello_source"`
	Hello       []byte `json:"hello"`
}

// check makes sure that the record can be restored.
func (r *record) check() error {
	switch t, d := r.Table, r.Diversion; {
	case (t == nil) == (d == nil):
		return errors.New("it is neither a table nor a diversion")
	case d != nil && (len(r.files) != 1 || len(d.Sender) != macSize):
		return errors.New("a diversion needs a tap and a sender")
	case t != nil && (len(r.files) < 1 || len(r.files) > 2):
		return errors.New("a table needs one or two sockets")
	case t != nil:
		for _, p := range t.Ports {
			if p.Slot >= maxSlots {
				return errors.New("a slot is out of range")
			}
		}
	}
	return nil
}

// closeFiles lets go of the record, and leaves the kernel's state to whoever else has it.
func (r *record) closeFiles() {
	for _, f := range r.files {
		f.Close()
	}
}

// end removes from the kernel all that the record describes.
func (r *record) end() error {
	if r.Table != nil {
		return restoreTable(r).close()
	}
	if _, err := netlink.LinkByIndex(r.Diversion.TapIndex); isGone(err) {
		r.closeFiles() // An agent has ended it, and the link's filters may be a later lease's.
		return nil
	}
	return restoreDiversion(r).close()
}

func (t *table) save() record {
	r := record{Table: &tableRecord{VRF: t.vrf.Name, VRFIndex: t.vrf.Index, Table: t.vrf.Table, Torn: t.torn}}
	for slot, p := range t.ports {
		if p.index != 0 {
			r.Table.Ports = append(r.Table.Ports, portRecord{
				Slot: uint8(slot), Index: p.index, Link: p.link,
				Local: p.tunnel.local, UDPPort: p.tunnel.udpPort, ReceiveVNI: p.tunnel.receiveVNI, Remote: p.to.address, SendVNI: p.to.vni,
			})
		}
	}
	for _, s := range t.sockets {
		r.files = append(r.files, s.file)
	}
	return r
}

// restoreTable returns a table that has yet to learn its entries from the kernel.
func restoreTable(r *record) *table {
	t := newTable(links.VRF{Name: r.Table.VRF, Index: r.Table.VRFIndex, Table: r.Table.Table})
	for i, file := range r.files {
		t.sockets = append(t.sockets, newMroute(file, i == 1))
	}
	if len(t.sockets) == 1 {
		t.noIPv6 = errors.New("IPv6: an earlier agent could not route its multicast; disable and enable cmcast to try again")
	}
	for _, p := range r.Table.Ports {
		t.ports[p.Slot] = port{index: p.Index, portSpec: portSpec{p.Link, tunnel{p.Local, p.UDPPort, p.ReceiveVNI}, destination{p.Remote, p.SendVNI}}}
	}
	return t
}

func (d *diversion) save() record {
	hello := d.hello.Load()
	return record{files: []*os.File{d.tap}, Diversion: &diversionRecord{
		Link: d.link.Attrs().Name, Index: d.link.Attrs().Index, IPv6: d.ipv6, TapIndex: d.tapIndex, Sender: d.sender,
		HelloSource: hello.GetSource(), Hello: hello.GetMessage(),
	}}
}

// restoreDiversion returns a diversion that does not capture yet.
func restoreDiversion(r *record) *diversion {
	saved := r.Diversion
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: saved.Link, Index: saved.Index}}
	d := newDiversion(link, saved.IPv6, net.HardwareAddr(saved.Sender))
	d.tap, d.tapIndex = r.files[0], saved.TapIndex
	if len(saved.Hello) > 0 {
		d.hello.Store(&hostv1.PimPacket{Source: saved.HelloSource, Message: saved.Hello})
	}
	return d
}
