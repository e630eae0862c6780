package engine

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsdb"
	"github.com/pillion-net/pillion/sdk/hostclient"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	defaultVRF = "default"
	// The opaque LSAs are listed after each change that is flooded, and also every opaquePoll. Two
	// listings are at least opaqueSpacing apart. Both grow with the time that a listing takes.
	opaquePoll, opaqueSpacing = 2 * time.Second, 100 * time.Millisecond
)

// ospfWatch follows the OSPF database of the router's default VRF. Where the daemon's
// API is off, the watch has only the opaque LSAs that were flooded lately, so it lists them too.
type ospfWatch struct {
	*topology
	flooded chan struct{}

	state  sync.Mutex
	db     lsdb.LSDB
	router ospfRouter
	dirty  bool
	synced bool
	// listed is nil, and unlisted says why, until the opaque LSAs have been listed for this run of the daemon.
	listed   *lsdb.LSDB
	unlisted error
}

// ospfRouter is what matters here of the daemon's state.
type ospfRouter struct {
	running, complete bool
	id                ospf.ID
}

// followOSPF runs an ospfWatch until ctx ends.
func (t *topology) followOSPF(ctx context.Context) {
	w := &ospfWatch{topology: t, flooded: make(chan struct{}, 1), unlisted: errNoAnswerYet}
	request := &hostv1.OspfWatchRequest{}
	for _, t := range lsdb.Types {
		request.LsaTypes = append(request.LsaTypes, uint32(t))
	}
	var listing sync.WaitGroup
	defer listing.Wait()
	listing.Go(func() { w.pollOpaque(ctx) })
	watchHost(ctx, t, hostclient.Watch[hostv1.OspfWatchResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.OspfWatchResponse], error) {
			return hostv1.NewOspfServiceClient(t.host).Watch(ctx, request)
		},
		Message: w.message,
		Lost: func(err error) {
			w.state.Lock()
			defer w.state.Unlock()
			w.synced, w.listed, w.unlisted = false, nil, errNoAnswerYet
			t.set(hostLost("OSPF", err))
		},
	})
}

// update takes an LSA whose checksum the daemon has verified, and reports whether the TED may have changed.
func update(db *lsdb.LSDB, area uint32, lsa []byte) bool {
	header, err := ospf.ParseHeader(lsa)
	return err == nil && db.Update(ospf.ID(area), ospf.LSA{Header: header, Body: lsa[ospf.HeaderLen:]})
}

func (w *ospfWatch) message(m *hostv1.OspfWatchResponse) {
	w.state.Lock()
	defer w.state.Unlock()
	if m.GetSnapshot() {
		w.db, w.dirty = lsdb.LSDB{}, true
	}
	for _, item := range m.GetLsas() {
		if item.GetVrf() == defaultVRF {
			w.dirty = update(&w.db, item.GetArea(), item.GetLsa()) || w.dirty
		}
	}
	if r := m.GetRouter(); r != nil {
		router := ospfRouter{running: r.GetState() == hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING, complete: r.GetCompleteLsdb()}
		for _, i := range r.GetInterfaces() {
			if i.GetVrf() == defaultVRF {
				router.id = ospf.ID(i.GetRouterId())
			}
		}
		w.router, w.dirty = router, w.dirty || router != w.router
	}
	if !w.router.running || w.router.complete {
		w.listed, w.unlisted = nil, errNoAnswerYet
	}
	w.synced = m.GetSynced()
	if len(m.GetLsas()) > 0 || w.dirty {
		wait.Signal(w.flooded)
	}
	w.push()
}

// push hands on the TED, if it has changed. The caller holds w.state.
func (w *ospfWatch) push() {
	if !w.synced || !w.dirty {
		return
	}
	w.dirty = false
	var l learned
	switch {
	case !w.router.running:
		l.unusable, l.remedy = errors.New("OSPF is down or restarting on its PCE's router"), "start OSPF, or wait for its restart to end"
	case w.router.complete:
		l.Database, l.notes = w.db.TED(w.domain, w.router.id)
	case w.listed == nil:
		l.unusable, l.remedy = errors.New("its PCE is not given the router's TE LSAs"), "check pillion-host and ospfd: "+status.Convert(w.unlisted).Message()
	default:
		l.Database, l.notes = w.db.WithOpaque(w.listed).TED(w.domain, w.router.id)
	}
	w.set(l)
}

func (w *ospfWatch) needsListing() bool { return w.synced && w.router.running && !w.router.complete }

func (w *ospfWatch) pollOpaque(ctx context.Context) {
	for took := time.Duration(0); wait.SleepUnless(ctx, max(opaquePoll, 100*took), w.flooded) == nil && wait.Sleep(ctx, max(opaqueSpacing, 4*took)) == nil; {
		w.state.Lock()
		needed := w.needsListing()
		w.state.Unlock()
		if !needed {
			continue
		}
		began := time.Now()
		listed, err := w.listOpaque(ctx)
		took = min(time.Since(began), time.Second)
		w.state.Lock()
		if w.needsListing() && ctx.Err() == nil {
			w.dirty = w.dirty || listed == nil || w.listed == nil || !listed.Equal(w.listed)
			w.listed, w.unlisted = listed, err
			w.push()
		}
		w.state.Unlock()
	}
}

func (w *ospfWatch) listOpaque(ctx context.Context) (*lsdb.LSDB, error) {
	stream, err := hostv1.NewTeServiceClient(w.host).ListOpaqueLsas(ctx, &hostv1.ListOpaqueLsasRequest{})
	listed := &lsdb.LSDB{}
	for err == nil {
		var m *hostv1.ListOpaqueLsasResponse
		m, err = stream.Recv()
		for _, item := range m.GetLsas() {
			update(listed, item.GetArea(), item.GetLsa())
		}
	}
	if !errors.Is(err, io.EOF) {
		return nil, err
	}
	return listed, nil
}
