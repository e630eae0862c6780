package lsps

import (
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Verdict is how an LSP's path compares with the best.
type Verdict uint8

// The verdicts.
const (
	// Unknown: the LSP has not been evaluated, or that failed.
	Unknown Verdict = iota
	// Optimal: the path works, and none within the constraints costs less.
	Optimal
	// Improvable: a cheaper path is waiting out the hold-down.
	Improvable
	// Updating: the client has been sent a path, and has not reported it.
	Updating
	// NoPath: no path meets the constraints.
	NoPath
	// NotDelegated: the PCE only watches the LSP.
	NotDelegated
	// Unsupported: the PCE cannot do what the LSP needs, and leaves it as it is.
	Unsupported
)

// lsp is one LSP of one client. Manager.mu guards it.
type lsp struct {
	client *client
	// id is 0 until the client has reported the LSP.
	id   pcep.PLSPID
	name string

	setup                             pcep.SetupType
	p2mp, delegated, created, adminUp bool
	// instances has two during a make-before-break, and the newest last (RFC 8231 §6.2).
	instances []instance
	// spec is set if this PCE initiates the LSP.
	spec *Spec
	// doomed says that this PCE initiated it, and it is no longer wanted as it is.
	doomed bool

	// request is what the path must meet: the spec's, or else the report's. It is nil if the LSP is Unsupported.
	request    *query.Request
	rules      query.Rules
	attributes pcep.Objects

	judgement
	// due is when to evaluate it; zero for never.
	due time.Time
	// held is the path that is waiting out the hold-down, and sent the last that the client was sent.
	held, sent notedPath
	// withdrawn says that the last update had no path. FRR's pathd does not report that it has acted on one.
	withdrawn bool
	// srp is of the last request, and askedAt is of the last that was a removal or a claim.
	srp     uint32
	askedAt time.Time
}

// instance is one signalled path of an LSP.
type instance struct {
	*query.Report
	id     uint16
	status pcep.LSPStatus
	bytes  int
}

// judgement is what the PCE has concluded of an LSP.
type judgement struct {
	verdict Verdict
	// cost is the reported path's, and for a tree its costliest leaf's, if works.
	cost  uint64
	works bool
	// problem is why the verdict is Unknown or Unsupported, and refusal how the client answered the last request.
	problem, refusal string
	// reason is why the path last changed.
	reason    string
	changedAt time.Time
	updates   uint64
}

// notedPath is a path's objects, and when they were noted. The zero notedPath is none.
type notedPath struct {
	objects string
	at      time.Time
}

func (n notedPath) is(path pcep.Objects) bool { return !n.at.IsZero() && n.objects == string(path) }

// reported returns the newest instance. It has no Report if the LSP is yet to be initiated.
func (l *lsp) reported() instance {
	if len(l.instances) == 0 {
		return instance{}
	}
	return l.instances[len(l.instances)-1]
}

func (l *lsp) routes() []pcep.Route {
	if r := l.reported(); r.Report != nil && !l.withdrawn {
		return r.Routes
	}
	return nil
}

func sameRoutes(a, b []pcep.Route) bool {
	return slices.EqualFunc(a, b, func(x, y pcep.Route) bool { return x.Class == y.Class && slices.Equal(x.Hops, y.Hops) })
}

// steered reports whether this PCE chooses the LSP's path.
func (l *lsp) steered() bool { return l.request != nil && (l.delegated || l.id == 0) && !l.doomed }

// reconsider works out the LSP's constraints from its spec or its report, and makes it due.
func (l *lsp) reconsider(now time.Time) {
	var (
		r   query.Request
		err error
	)
	if l.spec != nil {
		r, l.attributes = *l.spec.Request, l.spec.Request.Attributes()
		if l.id == 0 {
			err = l.client.canInitiate(l.spec)
		}
	} else {
		report := l.reported()
		r, l.attributes, err = *report.Request, report.Attributes, report.Unsupported
	}
	if err == nil {
		err = r.LimitDepth(l.client.Peer.MaxSIDs)
	}
	r.Existing = 0 // which is the question's
	l.request, l.rules, l.due = &r, r.Rules(), now
	l.verdict, l.works, l.problem = Unknown, false, ""
	switch {
	case l.id != 0 && !l.delegated:
		l.verdict, l.withdrawn, l.held, l.sent = NotDelegated, false, notedPath{}, notedPath{}
	case err != nil:
		l.request, l.verdict, l.problem = nil, Unsupported, err.Error()
	}
}

// decide takes a verdict, and reports whether to send its best path now.
//
//	The LSP's path   The best path   The update is sent
//	none or broken   any             at once
//	works            cheaper         once that path has been the best for the hold-down
//	works            costs the same  never
//	broken           none            with no path, once there has been none for the hold-down
func (l *lsp) decide(now time.Time, v verdict, policy Policy) bool {
	l.cost, l.works, l.problem = v.cost, v.works, ""
	if policy.Interval > 0 {
		l.due = now.Add(policy.Interval)
	}
	var (
		reason   string
		holdDown time.Duration
		hasPath  = l.routes() != nil
	)
	switch {
	case v.err != nil:
		l.verdict, l.problem, l.held, l.due = Unknown, v.err.Error(), notedPath{}, now.Add(retryInterval)
		return false
	case !v.reachable && !hasPath:
		l.verdict, l.held = NoPath, notedPath{}
		return false
	case !v.reachable:
		l.verdict, reason, holdDown = NoPath, "withdrawn: no path meets the constraints", policy.HoldDown
	case l.id == 0:
		l.verdict, reason = Updating, fmt.Sprintf("initiated, at cost %d", v.bestCost)
	case !hasPath:
		l.verdict, reason = Updating, fmt.Sprintf("it had no path; the new one costs %d", v.bestCost)
	case !v.works:
		l.verdict, reason = Updating, fmt.Sprintf("the old path was broken; the new one costs %d", v.bestCost)
	case v.outdated:
		l.verdict, reason = Updating, "its configuration changed"
	case v.cheaper:
		l.verdict, reason, holdDown = Improvable, fmt.Sprintf("a better path: cost %d, from %d", v.bestCost, v.cost), policy.HoldDown
	default:
		l.verdict, l.held, l.sent, l.refusal = Optimal, notedPath{}, notedPath{}, ""
		return false
	}
	if !l.held.is(v.best) {
		l.held = notedPath{string(v.best), now}
	}
	if at := l.held.at.Add(holdDown); now.Before(at) {
		l.due = at
		return false
	}
	if v.reachable {
		l.verdict = Updating
	}
	if at := l.sent.at.Add(resendInterval); l.sent.is(v.best) && now.Before(at) {
		l.due = at
		return false
	}
	l.sent, l.withdrawn, l.reason, l.due = notedPath{string(v.best), now}, !v.reachable, reason, now.Add(resendInterval)
	return true
}
