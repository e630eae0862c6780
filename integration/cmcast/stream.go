package cmcast

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
)

// packetsPerSecond is how many packets a stream sends in a second.
const packetsPerSecond = int(time.Second / cmcastlab.PacketInterval)

// A stream is a sender and its receiver.
type stream struct {
	source, group netip.Addr
	*cmcastlab.Sender
	*cmcastlab.Receiver
}

// nth returns the nth address after a.
func nth(a netip.Addr, n int) netip.Addr {
	for range n {
		a = a.Next()
	}
	return a
}

// awaitFlowing waits until every stream delivers a second's packets in a row.
func awaitFlowing(ctx context.Context, streams ...stream) error {
	var g errgroup.Group
	for _, st := range streams {
		g.Go(func() error { return st.Await(ctx, st.Sender, packetsPerSecond) })
	}
	return g.Wait()
}

// awaitQuiet waits until a wire carries none of the packets that the streams send in a second.
func awaitQuiet(ctx context.Context, wire *cmcastlab.Capture, streams ...stream) error {
	return lab.Eventually(ctx, func() error {
		before := wire.Count().Data
		sendMore(packetsPerSecond, streams...)
		for _, st := range streams {
			if n := wire.Count().Data[st.group] - before[st.group]; n > 0 {
				return fmt.Errorf("%d packets to %s still cross %s", n, st.group, wire.Name)
			}
		}
		return nil
	})
}

// sendMore waits until each stream has sent n more packets.
func sendMore(n int, streams ...stream) {
	var targets []int64
	for _, st := range streams {
		targets = append(targets, st.Sent.Load()+int64(n))
	}
	for i, st := range streams {
		for st.Sent.Load() < targets[i] {
			time.Sleep(cmcastlab.PacketInterval)
		}
	}
}

// lossFromNow returns a check that the streams have lost nothing since this call.
func lossFromNow(streams ...stream) func() error {
	var first []int
	for _, st := range streams {
		first = append(first, st.Count().Next)
	}
	return func() error {
		for i, st := range streams {
			if lost := st.Lost(first[i]); lost > 0 {
				return fmt.Errorf("%s lost %d packets", st.Name, lost)
			}
		}
		return nil
	}
}
