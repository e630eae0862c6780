// Package forward programs one VRF's multicast forwarding in the kernel: the routing
// sockets, their interfaces and entries, and the VXLAN tunnels between PEs.
//
// A [Table] has no lock. Package mcast uses it under the lock of its leases, and the
// holder only closes it. Calls block on the kernel, for longer the more entries they change.
package forward

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// maxEntries has room for a million flows beside as many stale ones.
const maxEntries = 2_000_000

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
	// wanted is the last list of ports. retiring says that others may still be in the kernel.
	wanted       [maxSlots]portSpec
	retiring     bool
	deleteDevice func(index int) error
	entries      map[flowKey]entry
	// failed holds the entries that the kernel refused, to be tried again.
	failed map[flowKey]error
	// sending is the replicator's multicast database.
	sending  map[flowKey]remotes
	mdb      mdb
	arrivals *arrivals
	// changing is set during a change that the next agent could not make sense of.
	changing bool
}

func newTable(vrf links.VRF) *Table {
	return &Table{
		vrf: vrf, limit: maxEntries, deleteDevice: links.DeleteOwn,
		entries: map[flowKey]entry{}, failed: map[flowKey]error{}, sending: map[flowKey]remotes{},
		arrivals: &arrivals{reports: make(chan *hostv1.McastArrival, maxArrivals), wanted: map[flowKey]bool{}},
	}
}

func (t *Table) addSocket(m *mroute) {
	t.sockets = append(t.sockets, m)
	go t.arrivals.read(m)
}

// Open takes over the multicast routing of a VRF.
func Open(vrf links.VRF) (*Table, error) {
	v4, err := openMroute(vrf.Table, false)
	if err != nil {
		return nil, err
	}
	t := newTable(vrf)
	t.addSocket(v4)
	if v6, err := openMroute(vrf.Table, true); err != nil {
		t.noIPv6 = fmt.Errorf("IPv6: %w", err)
	} else {
		t.addSocket(v6)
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
			err = errors.Join(err, t.deleteDevice(p.index))
		}
	}
	return err
}

// MarkStale marks all entries, so that a synced request removes those that were not sent again.
func (t *Table) MarkStale() {
	for k, e := range t.entries {
		t.entries[k] = entry{e.forwarding, true}
	}
}

// Apply carries out a request. One that is invalid changes nothing. It calls
// checkpoint around each change to a port.
func (t *Table) Apply(request *hostv1.McastForwardRequest, checkpoint func()) error {
	specs, err := parsePorts(request.GetPorts())
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	keys, lists, added := make([]flowKey, len(request.GetEntries())), make([]remotes, len(request.GetEntries())), 0
	for i, e := range request.GetEntries() {
		keys[i], err = parseEntry(e)
		if err == nil {
			lists[i], err = parseRemotes(e.GetRemotes())
		}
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

	defer t.mdb.close()
	var filled uint32
	if request.GetPorts() != nil {
		t.wanted, t.retiring = specs, true
		filled = t.addPorts(checkpoint)
		t.retry()
	}
	for i, e := range request.GetEntries() {
		if e.GetRemove() {
			t.remove(keys[i])
		} else {
			t.install(keys[i], forwarding{uint8(e.GetInSlot()), e.GetOutSlots(), lists[i]})
		}
		t.arrivals.want(keys[i], e.GetReportArrivals() && !e.GetRemove())
	}
	if filled != 0 || request.GetSynced() {
		t.sweep(filled, request.GetSynced())
	}
	if t.retiring && !request.GetMore() {
		t.retiring = false
		t.retirePorts(checkpoint)
	}
	return nil
}

// retry makes the changes again that the kernel refused.
func (t *Table) retry() {
	for k := range t.failed {
		if e, ok := t.entries[k]; !ok {
			t.remove(k)
		} else if !e.stale {
			t.install(k, e.forwarding)
		}
	}
}

// sweep installs again the entries that use a slot which was empty, as the kernel
// left that out. If synced, it removes the stale ones.
func (t *Table) sweep(filled uint32, synced bool) {
	for k, e := range t.entries {
		switch {
		case e.stale && synced:
			t.remove(k)
			t.arrivals.want(k, false)
		case !e.stale && (e.out|1<<e.in)&filled != 0:
			t.install(k, e.forwarding)
		}
	}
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

// socket returns the socket for a flow's IP version, or nil.
func (t *Table) socket(k flowKey) *mroute {
	for _, s := range t.sockets {
		if s.ipv6 == k.group.Is6() {
			return s
		}
	}
	return nil
}

// install gives the replicator its remotes before it is sent the flow, and takes
// them away after.
func (t *Table) install(k flowKey, f forwarding) {
	t.entries[k] = entry{forwarding: f}
	var listErr error
	if f.remotes != (remotes{}) {
		listErr = t.setRemotes(k, f.remotes)
	}
	err := t.noIPv6
	if s := t.socket(k); s != nil {
		err = s.setEntry(k, f)
	}
	if f.remotes == (remotes{}) {
		listErr = t.setRemotes(k, f.remotes)
	}
	t.note(k, cmp.Or(err, listErr))
}

func (t *Table) remove(k flowKey) {
	delete(t.entries, k)
	if s := t.socket(k); s != nil {
		s.deleteEntry(k)
	}
	t.note(k, t.setRemotes(k, remotes{}))
}

func (t *Table) note(k flowKey, err error) {
	delete(t.failed, k)
	if err != nil {
		t.failed[k] = err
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
