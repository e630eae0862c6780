package fspc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsdb"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/sdk/hostclient"
	"github.com/pillion-net/pillion/wire/ospf"
	"github.com/pillion-net/pillion/wire/pcep"
)

// source is /fspc/ted/config.
type source struct {
	kind model.E_PillionFspc_Fspc_Ted_Config_Source
	file string
}

// tedConfig is /fspc/ted.
type tedConfig struct {
	source
	static ted.Database
	sids   map[netip.Addr]uint32
}

// learned is the last word of a source.
type learned struct {
	ted.Database
	notes []string
	// distrust says why searches must not use it, and remedy what to do. Other domains hear only the first.
	distrust error
	remedy   string
}

// topology follows a source, lays the configured topology over it, and hands the result to the PCE.
type topology struct {
	pce    *pce.PCE
	domain pcep.Domain
	host   grpc.ClientConnInterface
	// patience is how long the host agent may be silent before its last word is taken for stale.
	patience time.Duration
	changed  func()

	// cancel and following belong to the caller of configure and stop.
	cancel    context.CancelFunc
	following sync.WaitGroup

	mu      sync.Mutex
	config  tedConfig
	learned learned
}

func (t *topology) configure(ctx context.Context, c tedConfig) {
	same := t.config.source == c.source
	if !same {
		t.stop()
	}
	t.mu.Lock()
	if t.config = c; same {
		defer t.mu.Unlock()
		t.push()
		return
	}
	t.mu.Unlock()

	ctx, t.cancel = context.WithCancel(ctx)
	switch c.kind {
	case model.PillionFspc_Fspc_Ted_Config_Source_ospf:
		w := &ospfWatch{domain: t.domain, set: t.set}
		w.lost(errors.New("it has not answered yet"))
		t.following.Go(func() { w.run(ctx, t.host, t.patience) })
	case model.PillionFspc_Fspc_Ted_Config_Source_file:
		w := &fileWatch{path: c.file, domain: t.domain, set: t.set}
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
	db := t.learned.Merge(t.config.static)
	for i := range db.Links {
		if sid, ok := t.config.sids[db.Links[i].Local]; ok {
			db.Links[i].SID = sid
		}
	}
	t.pce.SetTED(db, t.learned.distrust)
	t.changed()
}

func (t *topology) latest() learned {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.learned
}

// fileWatch follows a network file.
type fileWatch struct {
	path   string
	domain pcep.Domain
	set    func(learned)
	// read is the file as it was before it was last read.
	read    os.FileInfo
	failure string
}

func (w *fileWatch) run(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			w.check()
		}
	}
}

func (w *fileWatch) check() {
	info, err := os.Stat(w.path)
	if err == nil && w.read != nil && os.SameFile(info, w.read) && info.Mode() == w.read.Mode() &&
		info.Size() == w.read.Size() && info.ModTime().Equal(w.read.ModTime()) {
		return
	}
	db, err := loadPart(w.path, w.domain)
	if w.read = info; errors.Is(err, os.ErrPermission) { // a change of owner does not show above
		w.read = nil
	}
	switch {
	case err == nil:
		w.failure = ""
		w.set(learned{Database: db})
	case err.Error() != w.failure:
		w.failure = err.Error()
		w.set(learned{distrust: errors.New("its topology file cannot be read"), remedy: "mend it: " + w.failure})
	}
}

// loadPart returns one domain's part of a network file.
func loadPart(path string, domain pcep.Domain) (ted.Database, error) {
	if _, err := statRegular(path); err != nil {
		return ted.Database{}, err
	}
	n, err := network.Load(path)
	if err != nil {
		return ted.Database{}, err
	}
	db, ok := n.Split()[domain]
	if !ok {
		return db, fmt.Errorf("%s has no domain %v; its first is %v", path, domain, n.Domains[0])
	}
	return db, nil
}

// ospfWatch follows the OSPF database of the router's default VRF.
type ospfWatch struct {
	domain pcep.Domain
	set    func(learned)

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

func (w *ospfWatch) run(ctx context.Context, host grpc.ClientConnInterface, patience time.Duration) {
	request := &hostv1.OspfWatchRequest{}
	for _, t := range lsdb.Types {
		request.LsaTypes = append(request.LsaTypes, uint32(t))
	}
	var (
		probes sync.WaitGroup
		silent atomic.Bool
	)
	defer probes.Wait()
	_ = hostclient.Watch[hostv1.OspfWatchResponse]{ // it ends only with ctx
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.OspfWatchResponse], error) {
			ctx, cancel := context.WithCancel(ctx)
			probes.Go(func() {
				defer cancel()
				silent.Store(awaitSilence(ctx, host, patience))
			})
			return hostv1.NewOspfServiceClient(host).Watch(ctx, request)
		},
		Message: w.message,
		Lost: func(err error) {
			if probes.Wait(); silent.Load() {
				err = fmt.Errorf("it has not answered for %v", patience)
			}
			w.lost(err)
		},
	}.Run(ctx)
}

// awaitSilence returns true once the host agent hangs, which its stream alone would never show, or false when ctx ends.
func awaitSilence(ctx context.Context, host grpc.ClientConnInterface, patience time.Duration) bool {
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return false
		case <-ticks:
		}
		probe, cancel := context.WithTimeout(ctx, patience)
		_, err := healthpb.NewHealthClient(host).Check(probe, nil)
		if cancel(); status.Code(err) == codes.DeadlineExceeded {
			return true
		}
	}
}

func (w *ospfWatch) lost(err error) {
	w.set(learned{
		distrust: errors.New("its PCE cannot reach the router's OSPF database"),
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
	var l learned
	switch w.dirty = false; {
	case w.router.state != hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING:
		l.distrust, l.remedy = errors.New("OSPF is down or restarting on its PCE's router"), "start OSPF, or wait for its restart to end"
	case !w.router.complete:
		l.distrust, l.remedy = errors.New("its PCE is not given the router's TE LSAs"), "turn the OSPF daemon's API on; `pillion doctor` says how"
	default:
		l.Database, l.notes = w.db.TED(w.domain, w.router.id)
	}
	w.set(l)
}
