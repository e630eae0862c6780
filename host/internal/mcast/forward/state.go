package forward

import (
	"errors"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// A State is a Table without its sockets and entries. Its JSON passes between releases.
type State struct {
	VRF      string      `json:"vrf"`
	VRFIndex int         `json:"vrf_index"`
	Table    uint32      `json:"table"`
	Ports    []portState `json:"ports"`
	// Changing says that the ports were being changed, so the kernel may differ.
	Changing bool `json:"torn"`
}

type portState struct {
	Slot  uint8 `json:"slot"`
	Index int   `json:"index"`
	portSpec
}

// Save returns the table's state and its sockets, IPv4's first.
func (t *Table) Save() (s *State, sockets []*os.File) {
	s = &State{VRF: t.vrf.Name, VRFIndex: t.vrf.Index, Table: t.vrf.Table, Changing: t.changing}
	for slot, p := range t.ports {
		if p.index != 0 {
			s.Ports = append(s.Ports, portState{uint8(slot), p.index, p.portSpec})
		}
	}
	for _, socket := range t.sockets {
		sockets = append(sockets, socket.file)
	}
	return s, sockets
}

// Check makes sure that the state can be restored.
func (s *State) Check(sockets []*os.File) error {
	if len(sockets) < 1 || len(sockets) > 2 {
		return errors.New("a table needs one or two sockets")
	}
	if slices.ContainsFunc(s.Ports, func(p portState) bool { return p.Slot >= maxSlots }) {
		return errors.New("a slot is out of range")
	}
	return nil
}

// Restore returns a table that has no entries until Adopt.
func (s *State) Restore(sockets []*os.File) (links.VRF, *Table) {
	t := newTable(links.VRF{Name: s.VRF, Index: s.VRFIndex, Table: s.Table})
	for i, file := range sockets {
		t.addSocket(&mroute{file, i == 1})
	}
	if len(t.sockets) == 1 {
		t.noIPv6 = errors.New("IPv6: an earlier agent could not route its multicast; disable and enable cmcast to try again")
	}
	for _, p := range s.Ports {
		t.ports[p.Slot] = port{index: p.Index, portSpec: p.portSpec}
	}
	return t.vrf, t
}

// Adopt reads the entries of restored tables from the kernel, and deletes our tunnels that none of them has.
func Adopt(tables []*Table) (err error) {
	byID, inUse := map[uint32]*Table{}, map[int]bool{}
	for _, t := range tables {
		byID[t.vrf.Table] = t
		for _, p := range t.ports {
			inUse[p.index] = true
		}
	}
	if len(tables) > 0 {
		err = readFlows(nil, func(id uint32, flow *hostv1.McastFlow) {
			key, err := parseEntry(&hostv1.McastEntry{Source: flow.GetSource(), Group: flow.GetGroup()})
			if t := byID[id]; t != nil && err == nil {
				t.entries[key] = entry{stale: true}
			}
		})
	}
	err = errors.Join(err, adoptRemotes(tables))
	all, listErr := links.All()
	for _, link := range all {
		if isTunnel(link) && !inUse[link.Attrs().Index] {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	return errors.Join(err, listErr)
}
