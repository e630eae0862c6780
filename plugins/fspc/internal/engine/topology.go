package engine

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/bgpls"
	"github.com/pillion-net/pillion/plugins/fspc/internal/config"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// learned is what a source last reported.
type learned struct {
	ted.Database
	notes ted.Notes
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
	log     *slog.Logger

	// cancel and following belong to the caller of configure and stop.
	cancel    context.CancelFunc
	following sync.WaitGroup

	mu      sync.Mutex
	config  config.TED
	learned learned
}

func (t *topology) configure(ctx context.Context, c config.TED) {
	if t.config.Source == c.Source && t.config.File == c.File && reflect.DeepEqual(t.config.BGP, c.BGP) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.config = c
		t.push()
		return
	}
	t.stop()
	t.config = c // no source is running, so no other goroutine reads it

	ctx, t.cancel = context.WithCancel(ctx)
	switch c.Source {
	case config.FromOSPF:
		t.set(hostLost("OSPF", errNoAnswerYet))
		t.following.Go(func() { t.followOSPF(ctx) })
	case config.FromISIS:
		t.set(hostLost("IS-IS", errNoAnswerYet))
		t.following.Go(func() { t.followISIS(ctx) })
	case config.FromBGPLS:
		t.setRoutes(nil, bgpls.ErrNoTable)
		t.following.Go(func() { bgpls.Follow(ctx, c.BGP, t.log, t.setRoutes) })
	case config.FromFile:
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

func (t *topology) setRoutes(routes []bgpls.Route, err error) {
	l := learned{unusable: err, remedy: "check the routers under /fspc/ted/bgp-ls/neighbors, and the plugin's log"}
	if err == nil {
		l.Database, l.notes = bgpls.TED(t.domain, routes)
	}
	t.set(l)
}

func (t *topology) push() {
	static := t.config.Static
	static.Links = slices.DeleteFunc(slices.Clone(static.Links), func(l ted.Link) bool {
		return t.config.Tracked[l.Key()] && !slices.ContainsFunc(t.learned.Subnets[l.From], func(p netip.Prefix) bool { return p.Bits() > 0 && p.Contains(l.Local) })
	})
	db := t.learned.Merge(static)
	for i := range db.Links {
		l := &db.Links[i]
		if sid, ok := t.config.SIDs[l.Local]; ok {
			l.SID = sid
		}
		if more := slices.Concat(t.config.SRLGs[l.Local], t.config.SRLGs[l.Remote]); len(more) > 0 {
			l.SRLGs = ted.NewSRLGs(append(more, l.SRLGs.List()...)...)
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
	db, warnings, err := config.LoadDomain(w.path, w.domain)
	w.read = info
	if errors.Is(err, os.ErrPermission) { // a change of owner does not show above
		w.read = nil
	}
	switch {
	case err == nil:
		w.failure = ""
		w.set(learned{Database: db, notes: warnings})
	case err.Error() != w.failure:
		w.failure = err.Error()
		w.set(learned{unusable: errors.New("its topology file cannot be read"), remedy: "fix it: " + w.failure})
	}
}
