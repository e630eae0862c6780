package ospfstate

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

type reader struct {
	grpc.ServerStream
	ctx     context.Context
	reports chan *hostv1.OspfRouter
}

func (r reader) Context() context.Context { return r.ctx }

func (r reader) Send(m *hostv1.OspfWatchResponse) error {
	r.reports <- m.GetRouter()
	return nil
}

// Each of many neighbours changes. A watcher gets few reports, then the last
// state, and hears of ospfd's end with no time passing.
func TestReportsAreSpacedButForAnEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const neighbors, rest = 500, 500 * restPerNeighbor
		log := slog.New(slog.DiscardHandler)
		o, lan := New(frr.New(t.TempDir(), log), ospf.V2, "boot", log), &segment{segmentID: segmentID{"eth1", ours}, neighbors: map[neighborID]*neighbor{}}
		o.model.segments[lan.segmentID] = lan
		o.model.started(1)
		o.isReady()
		change := func(f func()) {
			o.mu.Lock()
			f()
			o.wake()
			o.mu.Unlock()
			synctest.Wait()
		}
		for id := range ospf.ID(neighbors) {
			lan.neighbors[neighborID{id, theirs}] = &neighbor{Neighbor: frr.Neighbor{RouterID: id, Address: theirs}}
		}
		r := reader{ctx: t.Context(), reports: make(chan *hostv1.OspfRouter, 2*neighbors)}
		go func() { _ = Service{Observers: [2]*Observer{ospf.V2: o}}.Watch(&hostv1.OspfWatchRequest{}, r) }()
		take := func() (count int, last *hostv1.OspfRouter) {
			synctest.Wait()
			for ; len(r.reports) > 0; count++ {
				last = <-r.reports
			}
			return count, last
		}
		take()

		for _, n := range lan.neighbors {
			change(func() { n.Helping = true })
		}
		time.Sleep(rest)
		count, last := take()
		if count != 1 {
			t.Fatalf("%d reports", count)
		}
		for _, n := range last.GetInterfaces()[0].GetNeighbors() {
			if !n.GetHelping() {
				t.Fatalf("the change of %v is missing", n)
			}
		}

		change(func() { o.ended(false) })
		if _, last := take(); last.GetState() != daemonDown {
			t.Errorf("the state is %v", last.GetState())
		}
	})
}
