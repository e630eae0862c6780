package holder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/rawconn"
)

const (
	// protocolVersion is that of a message and its record. After an upgrade
	// the holder is of the release before, so raise it only if that would be misled.
	protocolVersion = 1
	// maxDatagram has room for a record with the longest Hello.
	maxDatagram = 128 << 10
)

// An op is what a message asks for.
type op string

const (
	// opHold gives a record to the other side, in place of any with its ID.
	opHold op = "hold"
	// opDrop says that the agent has ended the lease of the record's ID.
	opDrop op = "drop"
	// opList asks the holder for all records, and ends its answer.
	opList op = "list"
)

type message struct {
	Version int    `json:"version"`
	Op      op     `json:"verb"`
	Record  Record `json:"record"`
}

// A channel is a connection between an agent and the holder. Each datagram is
// a message, with the files of its record.
type channel struct {
	*net.UnixConn
	buffer []byte
}

// newChannel refuses the process of another user, as plugins may write to the run directory.
func newChannel(conn *net.UnixConn) (*channel, error) {
	peer, err := rawconn.Peer(conn)
	if err == nil && int(peer.Uid) != os.Geteuid() {
		err = fmt.Errorf("the other side runs as user %d", peer.Uid)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &channel{UnixConn: conn}, nil
}

func (c *channel) send(o op, r Record) error {
	data, err := json.Marshal(message{protocolVersion, o, r})
	var fds []int
	for _, file := range r.Files { // The caller keeps them open.
		err = errors.Join(err, rawconn.With(file, func(fd int) error { fds = append(fds, fd); return nil }))
	}
	if err != nil {
		return err
	}
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	_, _, err = c.WriteMsgUnix(data, rights, nil)
	return err
}

// receive returns the next message. The caller owns the files of its record.
func (c *channel) receive() (message, error) {
	if c.buffer == nil {
		c.buffer = make([]byte, maxDatagram)
	}
	rights := make([]byte, unix.CmsgSpace(2*4))
	n, rightsSize, _, _, err := c.ReadMsgUnix(c.buffer, rights)
	if err != nil {
		return message{}, err
	}
	if n == 0 {
		return message{}, io.EOF
	}
	var files []*os.File
	controls, _ := unix.ParseSocketControlMessage(rights[:rightsSize])
	for _, control := range controls {
		fds, _ := unix.ParseUnixRights(&control)
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "leased"))
		}
	}
	m, err := parseMessage(c.buffer[:n], files)
	if err != nil || m.Op != opHold {
		m.Record.closeFiles()
	}
	return m, err
}

// parseMessage puts files into the record even if it fails.
func parseMessage(data []byte, files []*os.File) (m message, _ error) {
	err := json.Unmarshal(data, &m)
	m.Record.Files = files
	switch {
	case err != nil:
	case m.Version != protocolVersion:
		err = fmt.Errorf("it is of version %d, and this release speaks %d", m.Version, protocolVersion)
	case m.Op == opHold:
		err = m.Record.check()
	}
	if err != nil {
		return m, fmt.Errorf("a message between agent and holder cannot be used: %w", err)
	}
	return m, nil
}
