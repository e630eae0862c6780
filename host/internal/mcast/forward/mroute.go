package forward

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// Socket options of <linux/mroute.h>, which <linux/mroute6.h> numbers alike.
const (
	mrtInit   = 200
	mrtDone   = 201
	mrtAddVif = 202
	mrtDelVif = 203
	mrtAddMFC = 204
	mrtDelMFC = 205
	mrtPIM    = 208
	mrtTable  = 209

	vifUseIndex = 0x8
)

// maxSlots is the kernel's MAXVIFS.
const maxSlots = 32

// A flowKey is (S,G), or (*,G) if source is the zero Addr.
type flowKey struct{ source, group netip.Addr }

// A forwarding is what to do with a flow's packets.
type forwarding struct {
	in  uint8
	out uint32 // a bit for each slot
	// remotes are the replicator's.
	remotes remotes
}

// An mroute is the kernel's multicast routing socket for one table and IP
// version. Every interface and entry that it added goes with it.
type mroute struct {
	file *os.File
	ipv6 bool
}

// close gives the table up at once, though the holder has the socket too. That
// fails only if the table has been given up before.
func (m *mroute) close() error {
	_ = m.set(mrtPIM, make([]byte, 4)) // The table would keep it.
	_ = m.set(mrtDone, make([]byte, 4))
	return m.file.Close()
}

// openMroute takes over a table, 0 being the default one.
func openMroute(table uint32, ipv6 bool) (*mroute, error) {
	family, protocol := unix.AF_INET, unix.IPPROTO_IGMP
	if ipv6 {
		family, protocol = unix.AF_INET6, unix.IPPROTO_ICMPV6
	}
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, fmt.Errorf("open a raw socket: %w", err)
	}
	m := &mroute{os.NewFile(uintptr(fd), "mroute"), ipv6}
	if table != 0 {
		err = m.set(mrtTable, binary.NativeEndian.AppendUint32(nil, table))
	}
	if err == nil {
		err = m.set(mrtInit, binary.NativeEndian.AppendUint32(nil, 1))
	}
	if err != nil {
		m.file.Close()
	}
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return nil, errors.New("another program routes multicast in this VRF; stop pimd and pim6d, which a PE does not need")
	case errors.Is(err, unix.ENOPROTOOPT):
		return nil, errors.New("the kernel cannot route multicast here; it needs CONFIG_IP_MROUTE_MULTIPLE_TABLES and CONFIG_IPV6_MROUTE_MULTIPLE_TABLES")
	case err != nil:
		return nil, fmt.Errorf("take over multicast routing: %w", err)
	}
	return m, nil
}

func (m *mroute) set(option int, value []byte) error {
	level := unix.IPPROTO_IP
	if m.ipv6 {
		level = unix.IPPROTO_IPV6
	}
	return rawconn.With(m.file, func(fd int) error { return unix.SetsockoptString(fd, level, option, string(value)) })
}

// vifctl lays out a struct vifctl or mif6ctl.
func (m *mroute) vifctl(slot uint8, index int) []byte {
	var b [16]byte
	binary.NativeEndian.PutUint16(b[0:], uint16(slot))
	b[3] = 1 // TTL threshold
	if m.ipv6 {
		binary.NativeEndian.PutUint16(b[4:], uint16(index))
		return b[:12]
	}
	b[2] = vifUseIndex
	binary.NativeEndian.PutUint32(b[8:], uint32(index))
	return b[:]
}

func (m *mroute) addVif(slot uint8, index int) error {
	if m.ipv6 && index > math.MaxUint16 {
		return fmt.Errorf("the kernel routes IPv6 multicast only on links whose index is below 65536, not %d", index)
	}
	return m.set(mrtAddVif, m.vifctl(slot, index))
}

// deleteVif fails only if the slot is empty, as it is once its link is deleted.
func (m *mroute) deleteVif(slot uint8) { _ = m.set(mrtDelVif, m.vifctl(slot, 0)) }

// mfcctl lays out a struct mfcctl or mf6cctl.
func (m *mroute) mfcctl(k flowKey, f forwarding) []byte {
	if !k.source.IsValid() {
		// The kernel matches (*,G) only on a slot in its outgoing list, and
		// never sends a packet back there.
		f.out |= 1 << f.in
	}
	if m.ipv6 {
		var b [2*unix.SizeofSockaddrInet6 + 4 + 32]byte
		copy(b[8:], k.source.AsSlice())
		copy(b[unix.SizeofSockaddrInet6+8:], k.group.AsSlice())
		binary.NativeEndian.PutUint16(b[2*unix.SizeofSockaddrInet6:], uint16(f.in))
		binary.NativeEndian.PutUint32(b[2*unix.SizeofSockaddrInet6+4:], f.out)
		return b[:]
	}
	var b [60]byte
	copy(b[0:], k.source.AsSlice())
	copy(b[4:], k.group.AsSlice())
	binary.NativeEndian.PutUint16(b[8:], uint16(f.in))
	for slot := range maxSlots {
		b[10+slot] = byte(f.out >> slot & 1)
	}
	return b[:]
}

func (m *mroute) setEntry(k flowKey, f forwarding) error { return m.set(mrtAddMFC, m.mfcctl(k, f)) }

// deleteEntry fails only if the entry is absent.
func (m *mroute) deleteEntry(k flowKey) { _ = m.set(mrtDelMFC, m.mfcctl(k, forwarding{})) }
