package ospfstate

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	maxWatchers = 64
	// batchBytes keeps a message well under gRPC's limit.
	batchBytes = 128 << 10
	// restPerNeighbor spaces a watcher's messages. Each describes every neighbour,
	// and every neighbour causes some, so their cost would grow with the square.
	restPerNeighbor = 200 * time.Microsecond
)

// A watcher sends its reader the present state of what changed, and so holds no
// more than the keys of the LSDB, however slow the reader is.
type watcher struct {
	types    [ospf.TypeOpaqueAS + 1]bool
	snapshot bool
	dirty    map[lsaKey]struct{}
	// wake is for any change, and urgent for those that may not wait out a rest.
	wake, urgent chan struct{}
	last         *hostv1.OspfRouter
}

func (w *watcher) wants(key lsaKey) bool { return int(key.Type) < len(w.types) && w.types[key.Type] }

func (w *watcher) restart() { w.snapshot, w.dirty, w.last = true, map[lsaKey]struct{}{}, nil }

// lsaChanged and wake are called under the lock.
func (o *Observer) lsaChanged(key lsaKey) {
	for w := range o.watchers {
		if !w.wants(key) || w.snapshot {
			continue
		}
		w.dirty[key] = struct{}{}
		if len(w.dirty) > len(o.model.lsdb.entries) {
			w.restart()
		}
	}
}

func (o *Observer) wake() {
	for w := range o.watchers {
		wait.Signal(w.wake)
	}
}

func (o *Observer) neighbors() (n int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.model.segments {
		n += len(s.neighbors)
	}
	return n
}

// next returns w's next message, or nil if it is up to date.
func (o *Observer) next(w *watcher) *hostv1.OspfWatchResponse {
	o.mu.Lock()
	defer o.mu.Unlock()
	now, r := time.Now(), &hostv1.OspfWatchResponse{Snapshot: w.snapshot}
	if w.snapshot {
		w.snapshot = false
		for key := range o.model.lsdb.entries {
			if w.wants(key) {
				w.dirty[key] = struct{}{}
			}
		}
	}
	size := 0
	for key := range w.dirty {
		if size > batchBytes {
			return r
		}
		l, ok := o.model.lsdb.get(now, key)
		if !ok { // It was flushed and forgotten before the reader heard of it.
			w.restart()
			return r
		}
		delete(w.dirty, key)
		s := o.model.lsdb.scopes[key.scope]
		r.Lsas = append(r.Lsas, &hostv1.OspfLsa{Vrf: s.vrf, Area: uint32(s.area), Lsa: l.Bytes()})
		size += int(l.Length) + 32
	}
	if size > 0 {
		w.dirty = map[lsaKey]struct{}{} // A map keeps its largest size.
	}

	router := o.model.report(now)
	router.BootId = o.bootID
	if zebra, _ := o.frr.Daemon(frr.Zebra); zebra != nil {
		router.RibRun = zebra.Run()
	} else {
		router.StopExpected = o.model.preparesAlone && o.frr.Crashed(frr.Zebra)
	}
	if !proto.Equal(router, w.last) {
		r.Router, w.last = router, router
	} else if size == 0 {
		return nil
	}
	r.Synced = true
	return r
}

// Service serves the Observers over gRPC.
type Service struct {
	hostv1.UnimplementedOspfServiceServer
	Observers [len(ospf.Versions)]*Observer
}

// Watch implements hostv1.OspfServiceServer.
func (s Service) Watch(req *hostv1.OspfWatchRequest, stream grpc.ServerStreamingServer[hostv1.OspfWatchResponse]) error {
	version, err := frr.VersionOf(req.GetVersion())
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	o, ctx := s.Observers[version], stream.Context()
	w := &watcher{wake: make(chan struct{}, 1), urgent: make(chan struct{}, 1)}
	w.restart()
	for _, t := range req.GetLsaTypes() {
		if t < 1 || t > uint32(ospf.TypeOpaqueAS) {
			return status.Errorf(codes.InvalidArgument, "LS types are 1 to %d, not %d", ospf.TypeOpaqueAS, t)
		}
		w.types[t] = true
	}
	if err := o.AwaitWire(ctx); ctx.Err() != nil {
		return status.FromContextError(ctx.Err()).Err()
	} else if err != nil {
		return status.Errorf(codes.FailedPrecondition, "pillion-host needs CAP_NET_RAW to watch %s: %v", version, err)
	}
	if !o.add(w) {
		return status.Errorf(codes.ResourceExhausted, "OSPF already has %d watchers", maxWatchers)
	}
	defer o.remove(w)

	for {
		for r := o.next(w); r != nil; r = o.next(w) {
			if err := stream.Send(r); err != nil {
				return err
			}
			if r.GetSynced() {
				break
			}
		}
		_ = wait.SleepUnless(ctx, time.Duration(o.neighbors())*restPerNeighbor, w.urgent)
		select {
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		case <-w.wake:
		}
	}
}

func (o *Observer) add(w *watcher) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.watchers) >= maxWatchers {
		return false
	}
	o.watchers[w] = struct{}{}
	return true
}

func (o *Observer) remove(w *watcher) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.watchers, w)
}
