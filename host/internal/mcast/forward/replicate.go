package forward

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"unique"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// A table may have one tunnel with no remote, its replicator. That sends each flow to
// the remotes that its multicast database lists for (S,G), or else for (*,G).

const maxRemotes = 8192

// remotes is a comparable list of destinations in order of address, which many
// entries share. The zero one is empty.
type remotes struct{ packed unique.Handle[string] }

const packedRemoteSize = 16 + 4

// packRemotes reorders list, and keeps the first destination with each address.
func packRemotes(list []destination) remotes {
	if len(list) == 0 {
		return remotes{}
	}
	slices.SortStableFunc(list, compareRemotes)
	var b []byte
	for _, d := range slices.CompactFunc(list, func(a, b destination) bool { return a.Remote == b.Remote }) {
		address := d.Remote.As16()
		b = binary.BigEndian.AppendUint32(append(b, address[:]...), d.SendVNI)
	}
	return remotes{unique.Make(string(b))}
}

func compareRemotes(a, b destination) int { return a.Remote.Compare(b.Remote) }

func (r remotes) list() (list []destination) {
	if r == (remotes{}) {
		return nil
	}
	for b := range slices.Chunk([]byte(r.packed.Value()), packedRemoteSize) {
		list = append(list, destination{netip.AddrFrom16([16]byte(b)).Unmap(), binary.BigEndian.Uint32(b[16:])})
	}
	return list
}

func parseRemotes(wire []*hostv1.McastRemote) (remotes, error) {
	if len(wire) > maxRemotes {
		return remotes{}, fmt.Errorf("an entry has at most %d remotes", maxRemotes)
	}
	list := make([]destination, len(wire))
	for i, r := range wire {
		address, _ := netip.AddrFromSlice(r.GetAddress())
		if !address.IsGlobalUnicast() || address.Is4In6() || r.GetVni()-1 >= maxVNI {
			return remotes{}, fmt.Errorf("a remote needs a unicast address, and a VNI from 1 to %d", maxVNI)
		}
		list[i] = destination{address, r.GetVni()}
	}
	return packRemotes(list), nil
}

// replicator returns the port, or nil.
func (t *Table) replicator() *port {
	for slot := range t.ports {
		if p := &t.ports[slot]; p.index != 0 && p.replicates() {
			return p
		}
	}
	return nil
}

// setRemotes makes the replicator's database match. It adds before it deletes, as
// an (S,G) with no remotes would be sent to those of (*,G).
func (t *Table) setRemotes(k flowKey, wanted remotes) (err error) {
	if t.sending[k] == wanted {
		return nil
	}
	p := t.replicator()
	if p == nil {
		return errors.New("there is no tunnel to send through")
	}
	old, want := t.sending[k].list(), wanted.list()
	var now []destination
	for _, d := range want {
		i, present := slices.BinarySearchFunc(old, d, compareRemotes)
		if present && old[i] == d {
			continue
		}
		if failed := t.mdb.add(p.index, k, d); failed != nil {
			err = cmp.Or(err, failed)
		} else {
			now = append(now, d)
		}
	}
	for _, d := range old {
		var failed error
		_, kept := slices.BinarySearchFunc(want, d, compareRemotes)
		if !kept {
			failed = t.mdb.delete(p.index, k, d)
		}
		if kept || failed != nil {
			now, err = append(now, d), cmp.Or(err, failed)
		}
	}
	t.sending[k] = packRemotes(now)
	if len(now) == 0 {
		delete(t.sending, k)
	}
	return err
}

// adoptRemotes reads the databases of restored tables. If it cannot, it removes
// their replicators, which the next request makes anew.
func adoptRemotes(tables []*Table) error {
	byIndex, found := map[int]*Table{}, map[*Table]map[flowKey][]destination{}
	for _, t := range tables {
		if p := t.replicator(); p != nil {
			byIndex[p.index], found[t] = t, map[flowKey][]destination{}
		}
	}
	if len(byIndex) == 0 {
		return nil
	}
	var m mdb
	defer m.close()
	err := m.list(func(index int, k flowKey, to destination) {
		if t := byIndex[index]; t != nil {
			to.SendVNI = cmp.Or(to.SendVNI, t.replicator().ReceiveVNI)
			found[t][k] = append(found[t][k], to)
		}
	})
	for t, flows := range found {
		for k, list := range flows {
			t.sending[k], t.entries[k] = packRemotes(list), entry{stale: true}
		}
		if err != nil {
			_ = t.removePort(uint8(slices.Index(t.ports[:], *t.replicator()))) // The port keeps its own failure.
		}
	}
	return err
}

var probe struct {
	sync.Mutex
	done, replicates bool
}

// CanReplicate reports whether VXLAN has a multicast database, as it has since
// Linux 6.4. The first call tries one on a device that is never up.
func CanReplicate() bool {
	probe.Lock()
	defer probe.Unlock()
	if probe.done {
		return probe.replicates
	}
	const discardPort = 9
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Group = "pilv0", links.OwnGroup
	device := &netlink.Vxlan{LinkAttrs: attrs, VxlanId: maxVNI, Port: discardPort}
	if netlink.LinkAdd(device) != nil {
		return false // The tunnels will fail too, and say why.
	}
	var m mdb
	defer m.close()
	err := m.add(device.Index, flowKey{group: netip.AddrFrom4([4]byte{239, 0, 0, 1})}, destination{netip.AddrFrom4([4]byte{192, 0, 2, 1}), 1})
	_ = netlink.LinkDel(device) // Adopt removes what is left.
	probe.done, probe.replicates = err == nil || errors.Is(err, unix.EOPNOTSUPP), err == nil
	return probe.replicates
}
