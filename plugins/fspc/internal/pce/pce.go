// Package pce joins the sessions, the TED and the searches into one PCE, and decides who
// may ask what. It knows nothing of YANG or the host. The engine and the simulator call
// it from any goroutine. Compute blocks until its search ends; SetPolicy and Close
// block while sessions close.
package pce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pathkey"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Config is what cannot change without ending every session.
type Config struct {
	Domain pcep.Domain
	// Session's Open is filled in.
	Session session.Config
	// NoParallel keeps the PCE from announcing, and answering, parallel rounds.
	NoParallel bool
	// NoCache keeps the PCE from remembering trees.
	NoCache  bool
	Stateful Stateful
	// InitiatedFile is where the PCE notes the LSPs that it has initiated.
	InitiatedFile string
	// Keys holds the path keys. It may outlive the PCE.
	Keys *pathkey.Store
	Log  *slog.Logger
	// OnChange is called when a tree may have become better or worse: this or
	// another domain's TED changed, or a session with a PCE came up. It must not block.
	OnChange func()
	// OnStatus is called when a session comes up, or there is a fault. It must not block.
	OnStatus func()
}

// Policy is what may change at any time.
type Policy struct {
	Peers   []session.Peer
	Clients []session.Clients
	Mode    search.Mode
	// Hide puts this domain's hops behind path keys in what other PCEs are told.
	Hide      bool
	AllowP2MP bool
	MaxLeaves int
	// MaxSearches is how many searches that start here run at once. Others wait.
	MaxSearches int
	// Timeout bounds a search, its wait included.
	Timeout time.Duration
	LSPs    lsps.Policy
}

// DefaultPolicy admits nobody.
func DefaultPolicy() Policy {
	return Policy{AllowP2MP: true, MaxLeaves: 20000, MaxSearches: 16, Timeout: 30 * time.Second}
}

// Counters counts a PCE's work.
type Counters struct {
	// Searches started here; Failures of them gave no tree; Fallbacks went from parallel to sequential.
	Searches, Failures, Fallbacks atomic.Uint64
	// CacheHits counts the searches that a remembered tree answered.
	CacheHits atomic.Uint64
	// Steps counts the parts of other PCEs' searches that were done or relayed here.
	Steps atomic.Uint64
	// Refused counts connections from addresses that are not allowed.
	Refused atomic.Uint64
}

// PCE is the path computation element of one domain.
type PCE struct {
	*session.Speaker
	Work Counters
	LSPs *lsps.Manager

	cfg    Config
	faults faults
	flood  flood
	cache  *search.Cache
	// stopLSPs ends the manager's goroutine, and waits for it.
	stopLSPs func()

	// updating serialises changes to current, which searches read without a lock.
	updating sync.Mutex
	db       ted.Database
	current  atomic.Pointer[snapshot]
}

// snapshot is a consistent policy and graph.
type snapshot struct {
	Policy
	addresses map[pcep.Domain]netip.Addr
	slots     chan struct{}
	graph     *ted.Graph
	unusable  error // why graph must not be used
	// tedDeadline is how long a search waits for an unusable graph to be replaced.
	tedDeadline time.Time
	replaced    chan struct{} // closed when this is no longer the current snapshot
}

// Start starts a PCE with DefaultPolicy and no TED.
func Start(cfg Config) (*PCE, error) {
	if cfg.Keys == nil {
		cfg.Keys = pathkey.NewStore(cfg.Session.Listen.Addr())
	}
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	if cfg.OnStatus == nil {
		cfg.OnStatus = func() {}
	}
	cfg.Session.Open = pcep.Open{
		SegmentRouting: true, P2MP: true, Objectives: []pcep.Objective{pcep.MinimumCostPath, pcep.ShortestPathTree},
		Features: pcep.FeatureExact | pcep.FeatureSequential, Domain: cfg.Domain,
		Stateful: cfg.Stateful != Stateless, StatefulFlags: statefulFlags[cfg.Stateful],
	}
	if !cfg.NoParallel {
		cfg.Session.Open.Features |= pcep.FeatureParallel
	}
	p := &PCE{cfg: cfg, flood: flood{seen: map[pcep.Change]bool{}}}
	if !cfg.NoCache {
		p.cache = &search.Cache{}
	}
	policy := DefaultPolicy()
	p.current.Store(&snapshot{
		Policy: policy, slots: make(chan struct{}, policy.MaxSearches),
		graph: ted.Build(cfg.Domain, ted.Database{}, nil), unusable: errNoTED,
		tedDeadline: p.newTEDDeadline(), replaced: make(chan struct{}),
	})
	p.LSPs = p.newLSPs()
	cfg.Session.Stateful = p.LSPs
	var err error
	if p.Speaker, err = session.Start(cfg.Session, handler{p}); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { p.LSPs.Run(ctx) })
	p.stopLSPs = func() {
		cancel()
		running.Wait()
	}
	return p, nil
}

var errNoTED = errors.New("its TED is not loaded yet")

// Close ends every session, and waits for the PCE's goroutines.
func (p *PCE) Close() {
	p.Speaker.Close()
	p.stopLSPs()
	p.flood.stop()
}

// SetPolicy replaces the policy. Sessions that it does not touch stay up.
func (p *PCE) SetPolicy(policy Policy) error {
	p.updating.Lock()
	defer p.updating.Unlock()
	s := *p.current.Load()
	s.Policy, s.addresses = policy, make(map[pcep.Domain]netip.Addr, len(policy.Peers))
	for _, peer := range policy.Peers {
		s.addresses[peer.Domain] = peer.Addr.Addr()
	}
	if cap(s.slots) != policy.MaxSearches {
		s.slots = make(chan struct{}, policy.MaxSearches)
	}
	// The policy comes first, so that it applies to whoever the allow-list admits.
	previous := *p.current.Load()
	p.rebuild(&s)
	err := p.Allow(policy.Peers, policy.Clients)
	if err != nil {
		p.rebuild(&previous)
		return err
	}
	p.LSPs.SetPolicy(policy.LSPs)
	return nil
}

// SetTED replaces the topology. If unusable is not nil, every search that needs
// this domain fails with it, since a tree from a stale TED would pass for the shortest.
func (p *PCE) SetTED(db ted.Database, unusable error) {
	p.updating.Lock()
	defer p.updating.Unlock()
	s := *p.current.Load()
	if s.unusable == nil {
		s.tedDeadline = p.newTEDDeadline()
	}
	p.db, s.unusable = db, unusable
	p.rebuild(&s)
}

func (p *PCE) rebuild(s *snapshot) {
	// An equal graph is kept, and with it the trees that other PCEs have cached.
	if g := ted.Build(p.cfg.Domain, p.db, slices.Collect(maps.Keys(s.addresses))); !g.Equal(s.graph) {
		s.graph = g
	}
	s.replaced = make(chan struct{})
	old := p.current.Swap(s)
	close(old.replaced)
	if s.unusable == nil && (old.unusable != nil || old.graph != s.graph) {
		p.announce()
	}
}

// Graph returns the present graph, with an error if it is not to be trusted.
func (p *PCE) Graph() (*ted.Graph, error) {
	s := p.current.Load()
	return s.graph, s.unusable
}

// newTEDDeadline returns when to stop waiting for a TED that has just been lost. The wait ends
// well within a peer's request timer, and spares the searches that come just after a restart.
func (p *PCE) newTEDDeadline() time.Time {
	return time.Now().Add(min(p.cfg.Session.Timers.Request/2, 2*time.Second))
}

// awaitGraph is Graph, after a short wait if the TED has only just gone.
func (p *PCE) awaitGraph() (*ted.Graph, error) {
	for {
		s := p.current.Load()
		if s.unusable == nil || !time.Now().Before(s.tedDeadline) {
			return s.graph, s.unusable
		}
		_ = wait.SleepUnless(context.Background(), time.Until(s.tedDeadline), s.replaced)
	}
}

// Keys returns the PCE's path keys.
func (p *PCE) Keys() *pathkey.Store { return p.cfg.Keys }

func (p *PCE) engine(s *snapshot, up *session.Upstream, hide bool) *search.Engine {
	return &search.Engine{
		Domain: p.cfg.Domain, Graph: p.awaitGraph, Peers: peers{p.cfg.Domain, p.Speaker, s.addresses, up},
		Keys: p.cfg.Keys, Hide: hide, Cache: p.cache,
	}
}

// peers is search.Peers over real sessions.
type peers struct {
	self      pcep.Domain
	speaker   *session.Speaker
	addresses map[pcep.Domain]netip.Addr
	upstream  *session.Upstream
}

func (p peers) Address(d pcep.Domain) netip.Addr { return p.addresses[d] }

func (p peers) Up(d pcep.Domain) bool { return p.speaker.Established(p.addresses[d]) != nil }

func (p peers) Call(ctx context.Context, to pcep.Domain, step pcep.Unit) (pcep.Unit, error) {
	reply, err := p.call(ctx, to, step)
	if errors.Is(err, session.ErrClosed) || errors.Is(err, session.ErrNotAllowed) { // no fault of the peer's
		err = &query.DomainError{Domain: p.self, Err: fmt.Errorf("its PCE closed the session with %v", to)}
	}
	return reply, err
}

func (p peers) call(ctx context.Context, to pcep.Domain, step pcep.Unit) (pcep.Unit, error) {
	addr, ok := p.addresses[to]
	if !ok {
		return pcep.Unit{}, fmt.Errorf("%w, which is not a peer", search.ErrNoSession)
	}
	defer p.upstream.Wait()()
	s, err := p.speaker.Session(ctx, addr)
	switch {
	case err != nil && ctx.Err() != nil:
		return pcep.Unit{}, err
	case err != nil:
		return pcep.Unit{}, fmt.Errorf("%w at %v: %w", search.ErrNoSession, addr, err)
	case step.RP.Step.Kind == pcep.StepRound && s.Peer.Features&pcep.FeatureParallel == 0:
		return pcep.Unit{}, fmt.Errorf("%w that allows a parallel search", search.ErrNoSession)
	}
	reply, err := s.Call(ctx, step)
	if err != nil {
		err = fmt.Errorf("its PCE at %v: %w", addr, err)
	}
	return reply, err
}
