package holder

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/internal/lease"
)

// A holder that hangs must not hold up the agent for long.
const sendTimeout, listTimeout = time.Second, 10 * time.Second

// A Client is the agent's side of the holder, which it starts when there is
// something to hold. Each record is complete, so a new holder needs no history.
type Client struct {
	address *net.UnixAddr
	// start runs a holder on a listening socket.
	start func(listener *os.File, args ...string) error

	mu      sync.Mutex
	channel *channel
	ids     map[uint64]bool
}

// NewClient returns a Client for the holder at socket. It does not connect yet.
func NewClient(socket string) *Client {
	return &Client{address: &net.UnixAddr{Net: "unixpacket", Name: socket}, start: Process.Start, ids: map[uint64]bool{}}
}

func (c *Client) dial() error {
	conn, err := net.DialUnix(c.address.Net, nil, c.address)
	if err == nil {
		c.channel, err = newChannel(conn)
	}
	return err
}

// connect reaches the holder that runs, which may be an earlier agent's, or else a new one.
func (c *Client) connect() error {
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

func (c *Client) disconnect() {
	if c.channel != nil {
		c.channel.Close()
		c.channel = nil
	}
}

// send turns to a new holder if the one before has died.
func (c *Client) send(o op, r Record) error {
	write := func() error {
		_ = c.channel.SetWriteDeadline(time.Now().Add(sendTimeout))
		return c.channel.send(o, r)
	}
	if c.channel != nil {
		if err := write(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		c.disconnect()
	}
	if err := c.connect(); err != nil {
		c.disconnect()
		return fmt.Errorf("start %s: %w", Process, err)
	}
	return write()
}

// Hold gives the holder a record for term, in place of any with its ID.
func (c *Client) Hold(r Record, term time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ids[r.ID], r.Until = true, lease.After(term)
	return c.send(opHold, r)
}

// Drop says that a lease has ended. After the last one it disconnects, and the holder exits.
func (c *Client) Drop(id uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.channel != nil {
		_ = c.send(opDrop, Record{ID: id})
	}
	delete(c.ids, id)
	if len(c.ids) == 0 {
		c.disconnect()
	}
}

// List returns what an earlier agent left with the holder. The caller must
// keep or drop each record, even if there is an error too.
func (c *Client) List() (records []Record, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dial() != nil {
		return nil, nil // No holder runs.
	}
	_ = c.channel.SetDeadline(time.Now().Add(listTimeout))
	err := c.channel.send(opList, Record{})
	for err == nil {
		var m message
		m, err = c.channel.receive()
		if err != nil || m.Op != opHold {
			break
		}
		records, c.ids[m.Record.ID] = append(records, m.Record), true
	}
	if err != nil || len(records) == 0 {
		c.disconnect()
	}
	return records, err
}
