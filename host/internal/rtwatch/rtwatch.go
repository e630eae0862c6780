// Package rtwatch tells when the kernel's links or routes have changed. It
// merges the changes, so a slow reader costs no memory and misses none. Each stream of
// links and rib has a [Watch], whose own goroutine blocks on netlink. Take never waits.
package rtwatch

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/wait"
)

// maxPrefixes is where listing what changed stops being cheaper than rereading all.
const maxPrefixes = 64

// Changes says what has changed.
type Changes struct {
	// Anything is set after a change that is not to one route, or after too many.
	Anything bool
	// Prefixes are those of the routes that changed, in whichever table.
	Prefixes []netip.Prefix
}

// Affects reports whether the route to an address may have changed.
func (c Changes) Affects(a netip.Addr) bool {
	return c.Anything || slices.ContainsFunc(c.Prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// A Watch listens to rtnetlink groups.
type Watch struct {
	socket *nl.NetlinkSocket
	wake   chan struct{}

	mu      sync.Mutex
	changes Changes
	err     error
}

// Open starts listening to groups, such as unix.RTNLGRP_LINK.
func Open(groups ...uint) (*Watch, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE, groups...)
	if err != nil {
		return nil, fmt.Errorf("listen to netlink: %w", err)
	}
	w := &Watch{socket: socket, wake: make(chan struct{}, 1)}
	go w.listen()
	return w, nil
}

// Close stops the watch.
func (w *Watch) Close() { w.socket.Close() }

// Wake is ready when Take has something to return.
func (w *Watch) Wake() <-chan struct{} { return w.wake }

// Take returns the changes since the last call. After an error there are no more.
func (w *Watch) Take() (Changes, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changes := w.changes
	w.changes = Changes{}
	return changes, w.err
}

func (w *Watch) listen() {
	for alive := true; alive; {
		messages, _, err := w.socket.Receive()
		w.mu.Lock()
		if errors.Is(err, unix.ENOBUFS) { // An overrun: some changes were lost.
			w.changes.Anything = true
		} else if err != nil {
			w.err, alive = fmt.Errorf("read netlink: %w", err), false
		}
		for _, m := range messages {
			if prefix, ok := routePrefix(m); ok && len(w.changes.Prefixes) < maxPrefixes {
				w.changes.Prefixes = append(w.changes.Prefixes, prefix)
			} else {
				w.changes.Anything = true
			}
		}
		w.mu.Unlock()
		wait.Signal(w.wake)
	}
}

// routePrefix fails for a default route, which affects every address.
func routePrefix(m syscall.NetlinkMessage) (netip.Prefix, bool) {
	if m.Header.Type != unix.RTM_NEWROUTE && m.Header.Type != unix.RTM_DELROUTE || len(m.Data) < unix.SizeofRtMsg {
		return netip.Prefix{}, false
	}
	attributes, _ := nl.ParseRouteAttrAsMap(m.Data[unix.SizeofRtMsg:])
	address, ok := netip.AddrFromSlice(attributes[unix.RTA_DST].Value)
	return netip.PrefixFrom(address, int(nl.DeserializeRtMsg(m.Data).Dst_len)), ok
}
