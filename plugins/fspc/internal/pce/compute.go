package pce

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Compute finds the tree for a request from inside the domain. Auto stands for
// the policy's mode. The error is one that query.Failure knows,
// session.ErrOverloaded or a pcep.Error.
func (p *PCE) Compute(ctx context.Context, r *query.Request, mode search.Mode) (search.Result, error) {
	return p.compute(ctx, r, mode, false)
}

func (p *PCE) compute(ctx context.Context, r *query.Request, mode search.Mode, hide bool) (search.Result, error) {
	s := p.current.Load()
	if mode == search.Auto {
		mode = s.Mode
	}
	p.Work.Searches.Add(1)
	result, err := p.search(ctx, s, r, mode, hide)
	if err != nil {
		p.Work.Failures.Add(1)
	}
	// The session reports what goes back as a PCErr.
	if _, refused := errors.AsType[pcep.Error](err); err != nil && !refused && ctx.Err() == nil {
		p.fault(netip.Addr{}, fmt.Errorf("search from %v: %w", r.Source, err))
	}
	if result.Cached {
		p.Work.CacheHits.Add(1)
	}
	if mode == search.Auto && result.Mode == search.Sequential {
		p.Work.Fallbacks.Add(1)
	}
	return result, err
}

func (p *PCE) search(ctx context.Context, s *snapshot, r *query.Request, mode search.Mode, hide bool) (result search.Result, err error) {
	problem, err := p.admit(s, r)
	if err != nil {
		return result, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, s.Timeout, fmt.Errorf("the search did not end in %v", s.Timeout))
	defer cancel()
	if wait.Acquire(ctx, s.slots) != nil {
		return result, session.ErrOverloaded
	}
	defer func() { <-s.slots }()

	engine := p.engine(s, nil, hide)
	if result, err = engine.Search(ctx, &problem, mode); err != nil {
		return result, err
	}
	if err := checkKept(r, result.Tree); err != nil {
		return result, err
	}
	// RFC 5521 §2.1.1: a desired exclusion is given up rather than lose a leaf or break a bound.
	if len(r.Avoid) > 0 {
		strict := problem
		strict.Exclude = slices.Clone(problem.Exclude)
		for _, h := range r.Avoid {
			h.Loose = false
			strict.Exclude = append(strict.Exclude, h)
		}
		avoiding, err := engine.Search(ctx, &strict, mode)
		if _, failed := errors.AsType[*query.DomainError](err); failed {
			return result, err
		}
		if err == nil && len(avoiding.Reached) == len(result.Reached) && checkKept(r, avoiding.Tree) == nil && problem.CheckSums(avoiding.Tree) == nil {
			return avoiding, nil
		}
	}
	return result, problem.CheckSums(result.Tree)
}

// admit checks a request against the policy and the TED, and returns its problem with the source as a router ID.
func (p *PCE) admit(s *snapshot, r *query.Request) (query.Problem, error) {
	problem := r.Problem
	switch {
	case r.P2MP && !s.AllowP2MP:
		return problem, pcep.Error{Code: pcep.P2MPNotAllowed}
	case len(r.Leaves) > s.MaxLeaves:
		return problem, query.TooManyLeaves(s.MaxLeaves)
	}
	g, unusable := p.awaitGraph()
	if unusable != nil {
		return problem, &query.DomainError{Domain: p.cfg.Domain, Err: unusable}
	}
	n, ok := g.Owner(r.Source)
	if !ok || g.Nodes[n].Foreign || g.Nodes[n].ID.Is4() != r.Source.Is4() {
		return problem, query.ErrUnknownSource
	}
	problem.Source = g.Nodes[n].ID
	return problem, nil
}

// checkKept refuses a tree that moved a leaf of type 4, as happens when no domain can follow its RRO.
func checkKept(r *query.Request, t *query.Tree) error {
	for _, leaf := range r.KeptLeaves {
		for _, s := range t.Path(leaf) {
			if !s.Kept {
				return pcep.Errorf(pcep.InconsistentEndPoints, "the route to keep for %v does not say how it reaches %v; record router IDs in it", leaf, s.To)
			}
		}
	}
	return nil
}

// handler is the PCE as its speaker sees it.
type handler struct{ *PCE }

func (h handler) Request(ctx context.Context, s *session.Session, u pcep.Unit) (pcep.Unit, error) {
	fromPCE := s.Domain != pcep.Domain{}
	switch kind := u.RP.Step.Kind; {
	case kind != pcep.StepNone && !fromPCE:
		return u, pcep.Errorf(pcep.PolicyViolation, "only a configured peer may take part in a search")
	case kind == pcep.StepRound && h.cfg.NoParallel:
		return u, pcep.Errorf(pcep.CapabilityNotSupported, "a parallel search")
	case kind != pcep.StepNone:
		h.Work.Steps.Add(1)
		current := h.current.Load()
		return h.engine(current, s.Upstream(u.RP), current.Hide).Step(ctx, s.Domain, u)
	case u.RP.ExpandKey:
		return h.expandKey(u, fromPCE)
	}

	r, err := query.Parse(u, h.current.Load().MaxLeaves)
	if err != nil {
		return u, err
	}
	if err := r.LimitDepth(s.Peer.MaxSIDs); err != nil {
		return u, err
	}
	result, err := h.compute(ctx, r, search.Auto, fromPCE && h.current.Load().Hide)
	if s.Peer.Features == 0 {
		result, err = h.outlast(ctx, r, result, err)
	}
	if err != nil {
		return query.Failure(u.RP, err)
	}
	return r.Reply(u.RP, result.Tree, s.Peer.Features&pcep.FeatureExact != 0), nil
}

// holdRetry is how often a request that is held is searched for again.
const holdRetry = time.Second

// outlast holds a standard client's request while a failure may pass, since FRR's pathd never asks again after NO-PATH.
// After the search timeout it cancels the request, and then pathd does. Only for RSVP-TE is another domain's failure
// answered at once, with the broken chain of RFC 5440 §7.5.
func (h handler) outlast(ctx context.Context, r *query.Request, result search.Result, err error) (search.Result, error) {
	for deadline := time.Now().Add(h.current.Load().Timeout); ; {
		e, failed := errors.AsType[*query.DomainError](err)
		if !failed || !search.MayPass(e) || !r.SR && e.Domain != h.cfg.Domain {
			return result, err
		}
		if time.Now().After(deadline) || wait.SleepUnless(ctx, holdRetry, h.current.Load().replaced) != nil {
			return result, fmt.Errorf("%w: %s", session.ErrOverloaded, e.Error())
		}
		result, err = h.compute(ctx, r, search.Auto, false)
	}
}

// expandKey is RFC 5520 §3.2. Other domains' PCEs are who the hops are hidden from.
func (h handler) expandKey(u pcep.Unit, fromPCE bool) (pcep.Unit, error) {
	for o := range u.Objects.All() {
		if o.Class != pcep.ClassPathKey || fromPCE {
			continue
		}
		body, err := o.Decode()
		if err != nil {
			return u, err
		}
		if hops, ok := h.cfg.Keys.Expand(body.(pcep.Route).Hops[0]); ok {
			return query.Answer(u.RP, pcep.Objects(nil).Append(pcep.Route{Class: pcep.ClassERO, Hops: hops})), nil
		}
	}
	return query.Answer(u.RP, pcep.Objects(nil).Append(pcep.NoPath{Vector: pcep.KeyExpansionFailed})), nil
}

func (h handler) Up(s *session.Session) {
	h.cfg.Log.Info("session up", "peer", s.Remote, "tls", s.TLS, "md5", s.MD5)
	h.cfg.OnStatus()
	if s.Domain != (pcep.Domain{}) { // changes may have been missed, here and behind this PCE
		h.announce()
	}
}

func (h handler) Fault(remote netip.Addr, err error) {
	if errors.Is(err, session.ErrNotAllowed) {
		h.Work.Refused.Add(1)
	}
	h.fault(remote, err)
}
