// Package lsps is the stateful PCE (RFC 8231, RFC 8281, RFC 8623). It holds the LSPs that clients report,
// moves the delegated ones to better paths, and initiates the configured ones.
//
// Each session's reader calls Report, Refused and Down, which do not block. Package pce gives Run a goroutine, which
// blocks on searches, on clients' sockets and on the file of initiated LSPs. Any goroutine may call the rest.
//
// Nothing that a client reports is stored: it reports it again in each session. An LSP is judged by the path that
// it has, and not by whether this PCE would choose that path. So a restart of either side moves no LSP.
package lsps

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// debounce gathers a burst of changes or reports into one evaluation.
	debounce = 20 * time.Millisecond
	// retryInterval is how soon a failed evaluation is tried again.
	retryInterval = 10 * time.Second
	// resendInterval is how long a client has to act on a request before it is sent the same again.
	resendInterval = 30 * time.Second
)

// Searcher is the PCE's searches.
type Searcher interface {
	// Admit checks a request against the policy and the TED, and returns its problem with the source as a router ID.
	Admit(*query.Request) (query.Problem, error)
	// Tree answers one request.
	Tree(context.Context, *query.Request) (*query.Tree, error)
	// Engine returns an engine for a mesh, and how long a search may take.
	Engine() (*search.Engine, time.Duration)
}

// Policy is what may change at any time.
type Policy struct {
	// HoldDown is how long a better path, or the lack of any, must last before the client is told.
	HoldDown time.Duration
	// Interval is how often the LSPs are evaluated when nothing else prompts it; 0 for never.
	Interval time.Duration
	// Initiated holds the LSPs to create, by name.
	Initiated map[string]Spec
}

// Spec is an LSP to create on a client.
type Spec struct {
	Client  netip.Addr
	Request *query.Request
	// Color is the SR policy's, or 0 to leave it to the client.
	Color uint32
}

// Hooks is what a Manager calls. They must not block.
type Hooks struct {
	// Changed says that Statuses has changed.
	Changed func()
	// Fault is called with an error that is about no one LSP.
	Fault func(error)
}

// Manager holds the LSPs.
type Manager struct {
	searcher Searcher
	hooks    Hooks
	wake     chan struct{}

	// Only Run's goroutine uses these.
	meshes map[query.Rules]*search.Mesh
	ledger *ledger

	mu      sync.Mutex
	policy  Policy
	clients map[*session.Session]*client
	// count and bytes are of all the clients' LSPs.
	count, bytes int
	// stale says that every LSP must be evaluated.
	stale bool
	// version counts the changes to what Statuses returns.
	version uint64
}

// client is one stateful session.
type client struct {
	*session.Session
	// synchronised is when the end of the state synchronisation came, and zero until then.
	synchronised time.Time
	byID         map[pcep.PLSPID]*lsp
	// byName also has the LSPs that are yet to be initiated, which have no ID.
	byName map[string]*lsp
	// bySRP has the LSP of each request that has not been answered.
	bySRP   map[uint32]*lsp
	lastSRP uint32
	// removed has the names of initiated LSPs whose removal has been reported, until the ledger knows.
	removed []string
}

// New returns a manager that notes in a file which LSPs it has initiated. An empty path keeps that in memory.
func New(s Searcher, path string, hooks Hooks) *Manager {
	m := &Manager{searcher: s, hooks: hooks, wake: make(chan struct{}, 1), clients: map[*session.Session]*client{}}
	var err error
	if m.ledger, err = openLedger(path); err != nil {
		hooks.Fault(err)
	}
	return m
}

// SetPolicy replaces the policy.
func (m *Manager) SetPolicy(p Policy) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.policy, m.stale = p, true
	m.changed()
	wait.Signal(m.wake)
}

// Schedule has every delegated LSP evaluated soon.
func (m *Manager) Schedule() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stale = true
	wait.Signal(m.wake)
}

// changed notes a change to the statuses. The caller holds m.mu.
func (m *Manager) changed() {
	m.version++
	m.hooks.Changed()
}

// Run evaluates the LSPs that are due, and tells their clients, until ctx ends.
func (m *Manager) Run(ctx context.Context) {
	for {
		send(m.initiate(time.Now()))
		jobs := m.dueJobs(time.Now())
		m.evaluate(ctx, jobs)
		if ctx.Err() != nil {
			return
		}
		requests, pause := m.conclude(time.Now(), jobs)
		send(requests)
		if wait.SleepUnless(ctx, pause, m.wake) != nil || wait.Sleep(ctx, debounce) != nil {
			return
		}
	}
}

// dueJobs returns a job for each LSP that this PCE steers. Those that are not due only say which leaves a mesh needs.
func (m *Manager) dueJobs(now time.Time) []job {
	m.mu.Lock()
	defer m.mu.Unlock()
	jobs := make([]job, 0, m.count)
	for _, c := range m.clients {
		for _, l := range c.byName {
			if !c.synchronised.IsZero() && l.steered() { // RFC 8231 §5.6
				due := m.stale || !l.due.IsZero() && !now.Before(l.due)
				jobs = append(jobs, job{lsp: l, due: due, question: l.question()})
				if due {
					l.due = time.Time{}
				}
			}
		}
	}
	m.stale = false
	return jobs
}

// conclude acts on the jobs' verdicts. It returns what to send, and how long it is until an LSP is due.
func (m *Manager) conclude(now time.Time, jobs []job) (requests []request, pause time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	pause = resendInterval
	for i := range jobs {
		j, l := &jobs[i], jobs[i].lsp
		// An LSP that has changed meanwhile is due again.
		if j.due && l.due.IsZero() && l.steered() && l.client.byName[l.name] == l && m.clients[l.client.Session] != nil {
			before := l.judgement
			if l.decide(now, j.verdict, m.policy) {
				requests = append(requests, l.client.update(now, l, j.verdict))
			}
			if l.judgement != before {
				m.changed()
			}
		}
		if !l.due.IsZero() {
			pause = min(pause, l.due.Sub(now))
		}
	}
	return requests, pause
}

// request is a PCUpd or PCInitiate.
type request struct {
	to   *client
	typ  pcep.MessageType
	unit pcep.LSPUnit
}

// send sends to all the clients at once, so that one that has stalled delays no other.
// A request that cannot be sent is sent again, or has ended its session.
func send(requests []request) {
	byClient := map[*client][]request{}
	for _, r := range requests {
		byClient[r.to] = append(byClient[r.to], r)
	}
	var sending sync.WaitGroup
	for c, own := range byClient {
		sending.Go(func() {
			for _, r := range own {
				_ = c.SendLSP(r.typ, r.unit)
			}
		})
	}
	sending.Wait()
}

// newRequest gives a request for an LSP the session's next SRP-ID-number (RFC 8231 §7.2).
func (c *client) newRequest(l *lsp, typ pcep.MessageType) request {
	c.lastSRP = c.lastSRP%(1<<32-2) + 1
	delete(c.bySRP, l.srp)
	l.srp, c.bySRP[c.lastSRP] = c.lastSRP, l
	return request{c, typ, pcep.LSPUnit{
		SRP: pcep.SRP{ID: l.srp, Setup: l.setup},
		LSP: pcep.LSP{ID: l.id, Delegate: true, AdminUp: l.adminUp || l.spec != nil, P2MP: l.p2mp},
	}}
}

// update returns the request that gives an LSP a verdict's best path, or none (RFC 8231 §6.2, RFC 8281 §5.3).
func (c *client) update(now time.Time, l *lsp, v verdict) request {
	r := c.newRequest(l, pcep.MsgUpdate)
	l.updates, l.changedAt = l.updates+1, now
	u := &r.unit
	if l.id == 0 {
		r.typ, u.LSP.Name = pcep.MsgInitiate, l.name
	}
	if l.id == 0 && !l.p2mp {
		u.Objects = u.Objects.Append(pcep.EndPoints{Source: l.request.Source, Leaves: l.request.Leaves})
	}
	u.LSP.Compressed = l.p2mp
	u.Objects = append(append(u.Objects, v.best...), l.attributes...)
	if l.id == 0 && l.spec.Color != 0 {
		u.Objects = u.Objects.Append(pcep.ColorObject(l.spec.Color))
	}
	return r
}
