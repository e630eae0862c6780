package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/config"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsdb"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/sdk/hostclient"
	"github.com/pillion-net/pillion/wire/ospf"
	"github.com/pillion-net/pillion/wire/pcep"
)

// learned is what a source last reported.
type learned struct {
	ted.Database
	notes []string
	// unusable says why searches must not use it, and remedy what to do. Other domains hear only the first.
	unusable error
	remedy   string
}

// topology follows a source, lays the configured topology over it, and hands the result to the PCE.
type topology struct {
	pce    *pce.PCE
	domain pcep.Domain
	host   grpc.ClientConnInterface
	// timeout is how long the host agent may be silent before its LSAs count as stale.
	timeout time.Duration
	changed func()

	// cancel and following belong to the caller of configure and stop.
	cancel    context.CancelFunc
	following sync.WaitGroup

	mu      sync.Mutex
	config  config.TED
	learned learned
}

func (t *topology) configure(ctx context.Context, c config.TED) {
	if t.config.OSPF == c.OSPF && t.config.File == c.File {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.config = c
		t.push()
		return
	}
	t.stop()
	t.config = c // no source is running, so no other goroutine reads it

	ctx, t.cancel = context.WithCancel(ctx)
	switch {
	case c.OSPF:
		w := &ospfWatch{topology: t}
		w.lost(errors.New("it has not answered yet"))
		t.following.Go(func() { w.run(ctx) })
	case c.File != "":
		w := &fileWatch{topology: t, path: c.File}
		w.check()
		t.following.Go(func() { w.run(ctx) })
	default:
		t.set(learned{})
	}
}

func (t *topology) stop() {
	if t.cancel != nil {
		t.cancel()
	}
	t.following.Wait()
}

func (t *topology) set(l learned) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learned = l
	t.push()
}

func (t *topology) push() {
	db := t.learned.Merge(t.config.Static)
	for i := range db.Links {
		if sid, ok := t.config.SIDs[db.Links[i].Local]; ok {
			db.Links[i].SID = sid
		}
	}
	t.pce.SetTED(db, t.learned.unusable)
	t.changed()
}

func (t *topology) latest() learned {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.learned
}

// fileWatch follows a network file.
type fileWatch struct {
	*topology
	path string
	// read is the file as it was before it was last read.
	read    os.FileInfo
	failure string
}

func (w *fileWatch) run(ctx context.Context) {
	for wait.Sleep(ctx, time.Second) == nil {
		w.check()
	}
}

func (w *fileWatch) check() {
	info, err := os.Stat(w.path)
	if err == nil && w.read != nil && os.SameFile(info, w.read) && info.Mode() == w.read.Mode() &&
		info.Size() == w.read.Size() && info.ModTime().Equal(w.read.ModTime()) {
		return
	}
	db, err := config.LoadDomain(w.path, w.domain)
	w.read = info
	if errors.Is(err, os.ErrPermission) { // a change of owner does not show above
		w.read = nil
	}
	switch {
	case err == nil:
		w.failure = ""
		w.set(learned{Database: db})
	case err.Error() != w.failure:
		w.failure = err.Error()
		w.set(learned{unusable: errors.New("its topology file cannot be read"), remedy: "fix it: " + w.failure})
	}
}

// ospfWatch follows the OSPF database of the router's default VRF.
type ospfWatch struct {
	*topology
	db     lsdb.LSDB
	router ospfRouter
	dirty  bool
}

// ospfRouter is what matters here of the daemon's state.
type ospfRouter struct {
	state    hostv1.OspfDaemonState
	complete bool
	id       ospf.ID
}

const defaultVRF = "default"

func (w *ospfWatch) run(ctx context.Context) {
	request := &hostv1.OspfWatchRequest{}
	for _, t := range lsdb.Types {
		request.LsaTypes = append(request.LsaTypes, uint32(t))
	}
	var (
		probes sync.WaitGroup
		hung   atomic.Bool
	)
	defer probes.Wait()
	_ = hostclient.Watch[hostv1.OspfWatchResponse]{ // it ends only with ctx
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.OspfWatchResponse], error) {
			ctx, cancel := context.WithCancel(ctx)
			probes.Go(func() {
				defer cancel()
				hung.Store(w.awaitHang(ctx))
			})
			return hostv1.NewOspfServiceClient(w.host).Watch(ctx, request)
		},
		Message: w.message,
		Lost: func(err error) {
			probes.Wait()
			if hung.Load() {
				err = fmt.Errorf("it has not answered for %v", w.timeout)
			}
			w.lost(err)
		},
	}.Run(ctx)
}

// awaitHang returns true once the host agent hangs, which its stream alone would never show, or false when ctx ends.
func (w *ospfWatch) awaitHang(ctx context.Context) bool {
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return false
		case <-ticks:
		}
		probe, cancel := context.WithTimeout(ctx, w.timeout)
		_, err := healthpb.NewHealthClient(w.host).Check(probe, nil)
		cancel()
		if status.Code(err) == codes.DeadlineExceeded {
			return true
		}
	}
}

func (w *ospfWatch) lost(err error) {
	w.set(learned{
		unusable: errors.New("its PCE cannot reach the router's OSPF database"),
		remedy:   fmt.Sprintf("start or restart pillion-host (%s), or choose another /fspc/ted/config/source", status.Convert(err).Message()),
	})
}

func (w *ospfWatch) message(m *hostv1.OspfWatchResponse) {
	if m.GetSnapshot() {
		w.db, w.dirty = lsdb.LSDB{}, true
	}
	for _, item := range m.GetLsas() {
		// The daemon has verified the checksum.
		if header, err := ospf.ParseHeader(item.GetLsa()); err == nil && item.GetVrf() == defaultVRF {
			w.dirty = w.db.Update(ospf.ID(item.GetArea()), ospf.LSA{Header: header, Body: item.GetLsa()[ospf.HeaderLen:]}) || w.dirty
		}
	}
	if r := m.GetRouter(); r != nil {
		router := ospfRouter{state: r.GetState(), complete: r.GetCompleteLsdb()}
		for _, i := range r.GetInterfaces() {
			if i.GetVrf() == defaultVRF {
				router.id = ospf.ID(i.GetRouterId())
			}
		}
		w.router, w.dirty = router, w.dirty || router != w.router
	}
	if !m.GetSynced() || !w.dirty {
		return
	}
	w.dirty = false
	var l learned
	switch {
	case w.router.state != hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING:
		l.unusable, l.remedy = errors.New("OSPF is down or restarting on its PCE's router"), "start OSPF, or wait for its restart to end"
	case !w.router.complete:
		l.unusable, l.remedy = errors.New("its PCE is not given the router's TE LSAs"), "turn the OSPF daemon's API on; `pillion doctor` says how"
	default:
		l.Database, l.notes = w.db.TED(w.domain, w.router.id)
	}
	w.set(l)
}
