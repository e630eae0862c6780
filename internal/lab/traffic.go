package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// A Flow is a running stream of numbered UDP packets.
type Flow struct {
	name    string
	tx, rx  *net.UDPConn
	stop    context.CancelFunc
	sending sync.WaitGroup
	reading sync.WaitGroup

	mu     sync.Mutex
	count  Count
	seen   []bool // by packet number
	newest int    // one past the highest number received
}

// A Count is what became of a Flow's packets.
type Count struct{ Sent, Received, Duplicates int }

// Lost is the number of packets sent and not received.
func (c Count) Lost() int { return c.Sent - c.Received }

// Add returns the sum of two counts.
func (c Count) Add(o Count) Count {
	return Count{Sent: c.Sent + o.Sent, Received: c.Received + o.Received, Duplicates: c.Duplicates + o.Duplicates}
}

// StartFlow sends rate packets a second from one node to addresses of
// another, all of one family, taking the addresses in turn.
func StartFlow(ctx context.Context, from, to *Machine, rate int, addresses ...netip.Addr) (*Flow, error) {
	f := &Flow{name: fmt.Sprintf("%s to %s", from.Spec.Name, addresses[0])}
	network := "udp4"
	if addresses[0].Is6() {
		network = "udp6"
	}
	var err error
	if f.rx, err = to.listenUDP(network); err != nil {
		return nil, err
	}
	if f.tx, err = from.listenUDP(network); err != nil {
		return nil, errors.Join(err, f.rx.Close())
	}
	port := netip.MustParseAddrPort(f.rx.LocalAddr().String()).Port()
	ctx, f.stop = context.WithCancel(ctx)
	f.sending.Go(func() { f.send(ctx, rate, addresses, port) })
	f.reading.Go(f.receive)
	return f, nil
}

// listenUDP opens a socket with room for many seconds of packets, so that a
// busy machine does not pass for a lossy network.
func (m *Machine) listenUDP(network string) (conn *net.UDPConn, err error) {
	err = m.InNetwork(func() error {
		conn, err = net.ListenUDP(network, nil)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%s: open a UDP socket: %w", m.Spec.Name, err)
	}
	err = rawconn.With(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20) })
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: size the UDP socket: %w", m.Spec.Name, err), conn.Close())
	}
	return conn, nil
}

func (f *Flow) send(ctx context.Context, rate int, addresses []netip.Addr, port uint16) {
	var packet [8]byte
	start := time.Now()
	tick := time.NewTicker(max(time.Second/time.Duration(rate), 4*time.Millisecond))
	defer tick.Stop()
	for n := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		due := int(time.Since(start).Seconds() * float64(rate))
		if behind := due - n - rate; behind > 0 {
			// A starved sender makes up for a second at most, or it would never catch up.
			start, due = start.Add(time.Duration(behind)*time.Second/time.Duration(rate)), n+rate
		}
		for ; n < due; n++ {
			f.mu.Lock()
			f.count.Sent++
			f.seen = append(f.seen, false)
			f.mu.Unlock()
			binary.BigEndian.PutUint64(packet[:], uint64(n))
			// A packet that cannot be sent counts as lost.
			_, _ = f.tx.WriteToUDPAddrPort(packet[:], netip.AddrPortFrom(addresses[n%len(addresses)], port))
		}
	}
}

func (f *Flow) receive() {
	var packet [8]byte
	for {
		if _, err := f.rx.Read(packet[:]); err != nil {
			return
		}
		n := binary.BigEndian.Uint64(packet[:])
		f.mu.Lock()
		switch {
		case n >= uint64(len(f.seen)):
		case f.seen[n]:
			f.count.Duplicates++
		default:
			f.seen[n] = true
			f.count.Received++
			f.newest = max(f.newest, int(n)+1)
		}
		f.mu.Unlock()
	}
}

// Count returns the figures so far. Packets in flight count as lost.
func (f *Flow) Count() Count {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.count
}

// AwaitDelivery waits until n packets in a row, all sent after the call, have
// arrived.
func (f *Flow) AwaitDelivery(ctx context.Context, n int) error {
	first := f.Count().Sent
	return Eventually(ctx, func() error {
		f.mu.Lock()
		defer f.mu.Unlock()
		run := 0
		for i := f.newest - 1; i >= first && f.seen[i] && run < n; i-- {
			run++
		}
		if run < n {
			return fmt.Errorf("%s: only the last %d packets arrived, want %d in a row", f.name, run, n)
		}
		return nil
	})
}

// Stop ends the flow, gives packets in flight time to arrive, and returns the
// final figures. It may be called again.
func (f *Flow) Stop() Count {
	f.stop()
	f.sending.Wait()
	for i := range 100 {
		f.mu.Lock()
		drained := f.newest == f.count.Sent
		f.mu.Unlock()
		if drained && (i > 10 || f.Count().Lost() == 0) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	_, _ = f.tx.Close(), f.rx.Close()
	f.reading.Wait()
	return f.Count()
}
