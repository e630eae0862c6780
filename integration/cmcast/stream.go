package cmcast

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/lab"
)

// aSecond is how many packets a stream sends in one.
const aSecond = int(time.Second / packetInterval)

// A stream is a sender and its receiver.
type stream struct {
	source, group netip.Addr
	*sender
	*receiver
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
		g.Go(func() error { return st.await(ctx, st.sender, aSecond) })
	}
	return g.Wait()
}

// awaitQuiet waits until a wire carries none of the packets that the streams send in a second.
func awaitQuiet(ctx context.Context, wire *capture, streams ...stream) error {
	return lab.Eventually(ctx, func() error {
		before := wire.count().data
		sendMore(aSecond, streams...)
		for _, st := range streams {
			if n := wire.count().data[st.group] - before[st.group]; n > 0 {
				return fmt.Errorf("%d packets to %s still cross %s", n, st.group, wire.name)
			}
		}
		return nil
	})
}

// sendMore waits until each stream has sent n more packets.
func sendMore(n int, streams ...stream) {
	var targets []int64
	for _, st := range streams {
		targets = append(targets, st.sent.Load()+int64(n))
	}
	for i, st := range streams {
		for st.sent.Load() < targets[i] {
			time.Sleep(packetInterval)
		}
	}
}

// lossFromNow returns a check that the streams have lost nothing since this call.
func lossFromNow(streams ...stream) func() error {
	var first []int
	for _, st := range streams {
		first = append(first, st.count().next)
	}
	return func() error {
		for i, st := range streams {
			if lost := st.lost(first[i]); lost > 0 {
				return fmt.Errorf("%s lost %d packets", st.name, lost)
			}
		}
		return nil
	}
}
