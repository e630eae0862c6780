package sdk_test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/store"
)

const (
	statusPath = "/widget/state/status"
	isIdle     = statusPath + ` "idle"`
	isBusy     = statusPath + ` "busy"`
	often      = "100000000" // nanoseconds
)

func TestOnce(t *testing.T) {
	c := populated(t)
	s := c.subscribe("mode: ONCE", statusPath, "/widget/config/name", "/widget/peers/peer/config/as")
	s.expect(isIdle, "/widget/peers/peer[address=10.0.0.9]/config/as 9", "/widget/peers/peer[address=10.0.0.10]/config/as 10", "sync")
	if err := s.end(); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
	c.subscribe("mode: ONCE updates_only: true", "/").expect("sync")
}

func TestPoll(t *testing.T) {
	c := populated(t)
	s := c.subscribe("mode: POLL", statusPath)
	s.expect(isIdle, "sync")
	c.Publish(&widgetState{Status: busy})
	for range 2 {
		if err := s.Send(message(new(gnmi.SubscribeRequest), "poll {}")); err != nil {
			t.Fatal(err)
		}
		s.expect(isBusy, "sync")
	}
	if err := errors.Join(s.CloseSend(), s.end()); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
}

func TestOnChange(t *testing.T) {
	const peer = "/widget/peers/peer[address=10.0.0.1]"
	for _, mode := range []string{"ON_CHANGE", "TARGET_DEFINED"} {
		c := start(t)
		s := c.subscribe("subscription {mode: "+mode+"}", "/widget/peers")
		s.expect("sync")
		if err := s.CloseSend(); err != nil {
			t.Fatal(err)
		}
		c.Publish(&widgetState{Status: busy}) // elsewhere
		c.Publish(&peerState{Up: new(true)}, "10.0.0.1")
		s.expect(peer+`/address "10.0.0.1"`, peer+"/state/up true")
		c.Publish(&peerState{Up: new(true)}, "10.0.0.1") // no change
		c.set(peer+"/config/as", "1")
		s.expect(peer+`/config/address "10.0.0.1"`, peer+"/config/as 1", peer+"/config/weight 1", peer+`/state/address "10.0.0.1"`)
		c.Withdraw(new(peerState), "10.0.0.1")
		s.expect(peer + "/state/up deleted")
		c.set(peer+"/config/weight", "5")
		c.delete(peer + "/config/weight")
		s.expect(peer+"/config/weight 5", peer+"/config/weight 1")
		c.delete(peer)
		s.expect(peer + " deleted")
	}
}

func TestUpdatesOnly(t *testing.T) {
	c := populated(t)
	s := c.subscribe("updates_only: true", statusPath)
	s.expect("sync")
	c.Publish(&widgetState{Status: busy})
	s.expect(isBusy)
}

func TestAShortLivedValueIsNeverCoalesced(t *testing.T) {
	c := start(t)
	s := c.subscribe("", statusPath)
	s.expect("sync")
	const flaps = 2000
	for range flaps {
		c.Publish(&widgetState{Status: busy})
		c.Publish(&widgetState{Status: idle})
	}
	s.expect(slices.Repeat([]string{isBusy, isIdle}, flaps)...)
}

// until skips the lines that repeat what was known, and expects one that is news.
func (s subscription) until(known, want string) {
	s.t.Helper()
	got := s.next()
	for slices.Equal(got, []string{known}) {
		got = s.next()
	}
	expectLines(s.t, got, want)
}

func TestSample(t *testing.T) {
	for _, interval := range []string{often, "0"} {
		c := populated(t)
		s := c.subscribe("subscription {mode: SAMPLE sample_interval: "+interval+"}", statusPath)
		s.expect(isIdle, "sync", isIdle, isIdle)
		c.Publish(&widgetState{Status: busy})
		s.until(isIdle, isBusy)
		c.Withdraw(new(widgetState))
		s.until(isBusy, statusPath+" deleted")
	}
}

// The second subscription is the clock: by its ticks, the first has had time to repeat itself.
func TestSuppressRedundant(t *testing.T) {
	const tick = "/widget/config/hello 10"
	c := populated(t)
	s := c.subscribe("subscription {mode: SAMPLE suppress_redundant: true} subscription {mode: SAMPLE}", statusPath, "/widget/config/hello")
	s.expect(isIdle, tick, "sync", tick, tick, tick)
	c.Publish(&widgetState{Status: busy})
	s.until(tick, isBusy)
	s.expect(tick, tick, tick)
}

func TestHeartbeat(t *testing.T) {
	c := populated(t)
	for _, mode := range []string{"mode: ON_CHANGE", "mode: SAMPLE suppress_redundant: true sample_interval: 3600000000000"} {
		c.subscribe("subscription {"+mode+" heartbeat_interval: "+often+"}", statusPath).expect(isIdle, "sync", isIdle, isIdle)
	}
}

func TestSubscribeErrors(t *testing.T) {
	c := start(t)
	expectError(t, c.subscribe("").end(), codes.InvalidArgument, "empty")
	expectError(t, c.subscribe("", "/widget/nothing").end(), codes.InvalidArgument, "unknown here")
	expectError(t, c.subscribe("encoding: BYTES", "/").end(), codes.Unimplemented, "BYTES")
	expectError(t, c.subscribe(strings.Repeat("subscription {}", 1025)).end(), codes.ResourceExhausted, "at most 1024 paths")
	expectError(t, c.subscribe("mode: 7", "/").end(), codes.InvalidArgument, "mode")
	expectError(t, c.subscribe("subscription {mode: 7}", "/").end(), codes.InvalidArgument, "mode")
	expectError(t, c.subscribe("subscription {mode: SAMPLE sample_interval: 10}", "/").end(), codes.InvalidArgument, "at least 100ms")
	expectError(t, c.subscribe("subscription {heartbeat_interval: 10}", "/").end(), codes.InvalidArgument, "at least 100ms")
	for list, request := range map[string]string{"mode: STREAM": "poll {}", "mode: POLL": "subscribe {}"} {
		s := c.subscribe(list, "/")
		expectError(t, errors.Join(s.Send(message(new(gnmi.SubscribeRequest), request)), s.end()), codes.InvalidArgument, "only polls")
	}
	stream, err := c.GNMI.Subscribe(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(stream.Send(message(new(gnmi.SubscribeRequest), "poll {}")), subscription{stream, t}.end())
	expectError(t, err, codes.InvalidArgument, "first request")
}

func TestStoppingEndsSubscriptions(t *testing.T) {
	c := start(t)
	s := c.subscribe("", statusPath)
	s.expect("sync")
	if err := c.Stop(); err != nil {
		t.Fatal(err)
	}
	if err := s.end(); status.Code(err) != codes.Unavailable {
		t.Errorf("got %v, want Unavailable, on which clients reconnect", err)
	}
}

// One subscriber never reads. The plugin, a Set and another subscriber go on, and the stalled one is told what it lost.
func TestAStalledSubscriberSlowsNobody(t *testing.T) {
	c := start(t)
	// The first data is more than any flow-control window holds, so the server blocks in sending it.
	c.Publish(&widgetState{Notes: []string{strings.Repeat("x", 1<<20)}})
	stalled, lively := c.subscribe("encoding: PROTO", slices.Repeat([]string{"/widget/state"}, 40)...), c.subscribe("", statusPath)
	stalled.next()
	lively.expect("sync")
	for round := range uint64(store.MaxBacklog / 4096) {
		for i := range uint64(4096) {
			c.Publish(&widgetState{Count: new(round<<32 | i)})
		}
		c.Publish(&widgetState{Status: busy})
		c.Withdraw(new(widgetState))
		lively.expect(isBusy, statusPath+" deleted")
	}
	c.set("/widget/config/hello", "5")
	expectError(t, stalled.end(), codes.ResourceExhausted, "subscribe again")
}

// fill publishes n routes.
func (c client) fill(n int) {
	for i := range n {
		c.Publish(&routeState{Metric: new(uint32(1))}, "10.0.0.0/8", strconv.Itoa(i))
	}
}

// Allocations stand for the cost here, since they do not depend on the machine's load.
func TestTheCostOfAChangeDoesNotFollowTheSizeOfTheTree(t *testing.T) {
	cost := func(size int) (publish, set float64) {
		c := start(t)
		c.fill(size)
		s := c.subscribe("updates_only: true", "/")
		s.expect("sync")
		n := uint32(1)
		publish = testing.AllocsPerRun(100, func() {
			n++
			c.Publish(&routeState{Metric: &n}, "10.0.0.0/8", "5")
			s.next()
		})
		set = testing.AllocsPerRun(10, func() {
			n++
			c.set("/widget/config/dead", fmt.Sprint(n))
			s.next()
		})
		return publish, set
	}
	smallPublish, smallSet := cost(10)
	largePublish, largeSet := cost(10_000)
	if largePublish > 1.5*smallPublish || largeSet > 1.5*smallSet {
		t.Errorf("with 1,000 times the entries, a publish went from %v to %v allocations, and a Set from %v to %v",
			smallPublish, largePublish, smallSet, largeSet)
	}
}

func TestALargeTreeComesInSmallMessages(t *testing.T) {
	c := start(t)
	c.fill(1000)
	s, leaves := c.subscribe("mode: ONCE", "/widget/routes"), 0
	for got := s.next(); got[0] != "sync"; got = s.next() {
		if leaves += len(got); len(got) > 500 {
			t.Errorf("a message has %d leaves", len(got))
		}
	}
	if leaves != 3*1000 {
		t.Errorf("got %d leaves", leaves)
	}
}

// Whatever is set and published, a client that applies each notification holds what a Get returns.
func TestAReplicaFollowsAnyHistory(t *testing.T) {
	c := start(t)
	mark := uint64(0)
	for _, pattern := range []string{"/widget/peers", "/widget/peers/peer/state", "/widget/.../address", "/widget/peers/peer[address=10.0.0.1]/state/up"} {
		s, replica := c.subscribe("encoding: PROTO", pattern, "/widget/state/count"), map[string]bool{}
		rapid.Check(t, func(rt *rapid.T) {
			address := rapid.SampledFrom([]string{"10.0.0.1", "10.0.0.2"}).Draw(rt, "address")
			peer := "/widget/peers/peer[address=" + address + "]"
			up := rapid.Ptr(rapid.Bool(), true).Draw(rt, "up")
			rapid.SampledFrom([]func(){
				func() { c.set(peer+"/config/as", fmt.Sprint(mark%3)) },
				func() { c.delete(peer) },
				func() { c.Publish(&peerState{Up: up}, address) },
				func() { c.Publish(&peerState{Address: new("10.9.9.9"), Up: up}, address) },
				func() { c.Publish(&model.TestWidget_Widget_Peers_Peer{Address: &address, State: &peerState{Up: up}}) },
				func() { c.Withdraw(new(peerState), address) },
				func() { c.Withdraw(new(model.TestWidget_Widget_Peers)) },
			}).Draw(rt, "step")()

			mark++
			c.Publish(&widgetState{Count: &mark})
			for done := false; !done; {
				for _, line := range s.next() {
					path, value, _ := strings.Cut(line, " ")
					maps.DeleteFunc(replica, func(old string, _ bool) bool {
						return strings.HasPrefix(old, path+" ") || strings.HasPrefix(old, path+"/")
					})
					if done = line == fmt.Sprint("/widget/state/count ", mark); strings.HasPrefix(path, "/widget/peers") && value != "deleted" {
						replica[line] = true
					}
				}
			}
			want, _ := c.getLines(&gnmi.GetRequest{Path: []*gnmi.Path{path(pattern)}, Encoding: gnmi.Encoding_PROTO})
			if got := slices.Sorted(maps.Keys(replica)); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
				rt.Fatalf("%s: the replica has %v, and Get %v", pattern, got, want)
			}
		})
	}
}
