package forward

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/rawconn"
)

const (
	// wrongVif is IGMPMSG_WRONGVIF and MRT6MSG_WRONGMIF.
	wrongVif = 2
	// getCounters is SIOCGETSGCNT and SIOCGETSGCNT_IN6.
	getCounters = unix.SIOCPROTOPRIVATE + 1
	// upcallSize is that of a struct mrt6msg, the larger of the two.
	upcallSize = 40
	// maxArrivals may wait to be sent.
	maxArrivals = 1024
)

// arrivals passes on the kernel's reports of packets that came on the wrong
// slot, for the entries that ask. It is safe for concurrent use.
type arrivals struct {
	reports chan *hostv1.McastArrival
	mu      sync.Mutex
	wanted  map[flowKey]bool
}

func (a *arrivals) want(k flowKey, wanted bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if wanted {
		a.wanted[k] = true
	} else {
		delete(a.wanted, k)
	}
}

func (a *arrivals) wants(k flowKey) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.wanted[k]
}

// read takes all that the kernel sends to a routing socket, until that is closed.
// Most are reports of packets that have no entry, which must not pile up.
func (a *arrivals) read(m *mroute) {
	for {
		var b [upcallSize]byte
		if _, err := m.file.Read(b[:]); errors.Is(err, os.ErrClosed) {
			return
		}
		if k, slot, ok := parseWrongVif(b, m.ipv6); ok && a.wants(k) {
			select {
			case a.reports <- &hostv1.McastArrival{Source: k.source.AsSlice(), Group: k.group.AsSlice(), Slot: slot, Accepted: m.accepted(k)}:
			default:
			}
		}
	}
}

// parseWrongVif reads a struct igmpmsg or mrt6msg. Each has a zero where IGMP and
// ICMPv6 packets, which come to the same socket, do not.
func parseWrongVif(b [upcallSize]byte, ipv6 bool) (k flowKey, slot uint32, ok bool) {
	if ipv6 {
		k = flowKey{netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))}
		return k, uint32(binary.NativeEndian.Uint16(b[2:])), b[0] == 0 && b[1] == wrongVif
	}
	return flowKey{netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))}, uint32(b[10]), b[9] == 0 && b[8] == wrongVif
}

// accepted returns how many packets an entry has had on its own slot, or 0 if it is gone.
func (m *mroute) accepted(k flowKey) uint64 {
	type counters struct{ packets, bytes, wrongSlot uint }
	var v4 struct { // sioc_sg_req
		source, group [4]byte
		counters
	}
	var v6 struct { // sioc_sg_req6
		source, group unix.RawSockaddrInet6
		counters
	}
	request, c := unsafe.Pointer(&v6), &v6.counters
	if m.ipv6 {
		v6.source.Addr, v6.group.Addr = k.source.As16(), k.group.As16()
	} else {
		v4.source, v4.group, request, c = k.source.As4(), k.group.As4(), unsafe.Pointer(&v4), &v4.counters
	}
	_ = rawconn.With(m.file, func(fd int) error {
		_, _, _ = unix.Syscall(unix.SYS_IOCTL, uintptr(fd), getCounters, uintptr(request))
		return nil
	})
	return uint64(c.packets - min(c.packets, c.wrongSlot))
}

// Arrivals delivers the reports. Any goroutine may read it.
func (t *Table) Arrivals() <-chan *hostv1.McastArrival { return t.arrivals.reports }

// EnableArrivals reports whether the kernel makes them. It needs CONFIG_IP_PIMSM_V2 and CONFIG_IPV6_PIMSM_V2.
func (t *Table) EnableArrivals() bool {
	var err error
	for _, s := range t.sockets {
		err = errors.Join(err, s.set(mrtPIM, binary.NativeEndian.AppendUint32(nil, 1)))
	}
	return err == nil
}
