package mcast

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/host/internal/linux"
)

// A holder that hangs must not hold up the agent for long.
const sendTimeout, listTimeout = time.Second, 10 * time.Second

// custody is the agent's side of the holder, which it starts when there is
// something to hold. Each deposit is whole, so a new holder needs no more.
type custody struct {
	address *net.UnixAddr
	// start runs a holder on a listening socket.
	start func(listener *os.File) error

	mu      sync.Mutex
	channel *channel
	ids     map[uint64]bool
}

func newCustody(socket string) *custody {
	return &custody{address: &net.UnixAddr{Net: "unixpacket", Name: socket}, start: startHolder, ids: map[uint64]bool{}}
}

func startHolder(listener *os.File) error { return linux.StartCopy(HolderName, listener) }

func (c *custody) dial() error {
	conn, err := net.DialUnix(c.address.Net, nil, c.address)
	if err == nil {
		c.channel, err = newChannel(conn)
	}
	return err
}

// connect reaches the holder that runs, which may be an earlier agent's, or else a new one.
func (c *custody) connect() error {
	if err := c.dial(); err == nil || errors.Is(err, syscall.EAGAIN) { // It is there, but busy.
		return err
	}
	_ = os.Remove(c.address.Name)
	listener, err := net.ListenUnix(c.address.Net, c.address)
	if err != nil {
		return err
	}
	listener.SetUnlinkOnClose(false)
	defer listener.Close()
	file, err := listener.File()
	if err != nil {
		return err
	}
	defer file.Close()
	if err := errors.Join(os.Chmod(c.address.Name, 0o600), c.dial()); err != nil {
		return err
	}
	return c.start(file)
}

func (c *custody) hangUp() {
	if c.channel != nil {
		c.channel.Close()
		c.channel = nil
	}
}

// send turns to a new holder if the one before has died.
func (c *custody) send(v verb, r record) error {
	write := func() error {
		_ = c.channel.SetWriteDeadline(time.Now().Add(sendTimeout))
		return c.channel.send(v, r)
	}
	if c.channel != nil {
		if err := write(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		c.hangUp()
	}
	if err := c.connect(); err != nil {
		c.hangUp()
		return fmt.Errorf("start %s: %w", HolderName, err)
	}
	return write()
}

func (c *custody) deposit(r record, term time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ids[r.ID], r.Until = true, linux.Uptime()+term
	return c.send(verbHold, r)
}

// drop lets the holder go with the last lease.
func (c *custody) drop(id uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.channel != nil {
		_ = c.send(verbDrop, record{ID: id})
	}
	if delete(c.ids, id); len(c.ids) == 0 {
		c.hangUp()
	}
}

// reclaim returns what an earlier agent left with the holder. The caller must
// keep or drop each record, even if there is an error too.
func (c *custody) reclaim() (records []record, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dial() != nil {
		return nil, nil // No holder runs.
	}
	_ = c.channel.SetDeadline(time.Now().Add(listTimeout))
	err := c.channel.send(verbList, record{})
	for err == nil {
		var m message
		if m, err = c.channel.receive(); err != nil || m.Verb != verbHold {
			break
		}
		records, c.ids[m.Record.ID] = append(records, m.Record), true
	}
	if err != nil || len(records) == 0 {
		c.hangUp()
	}
	return records, err
}
