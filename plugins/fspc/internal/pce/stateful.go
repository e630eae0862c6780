package pce

import (
	"context"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Stateful says what the PCE does with its clients' LSPs (RFC 8231 §9.1).
type Stateful uint8

// The choices of Stateful.
const (
	Stateless Stateful = iota
	// Passive takes reports, and updates nothing.
	Passive
	// Active also takes delegations, and initiates LSPs.
	Active
)

var statefulFlags = [...]pcep.StatefulFlags{
	Passive: pcep.CanReportP2MP,
	Active:  pcep.CanUpdate | pcep.CanInitiate | pcep.CanReportP2MP | pcep.CanUpdateP2MP | pcep.CanInitiateP2MP,
}

// newLSPs makes the PCE's manager of LSPs, which a stateless PCE's sessions never call.
func (p *PCE) newLSPs() *lsps.Manager {
	return lsps.New(searcher{p}, p.cfg.InitiatedFile, lsps.Hooks{Changed: p.cfg.OnStatus, Fault: func(err error) { p.fault(netip.Addr{}, err) }})
}

// searcher is the PCE as its manager of LSPs sees it.
type searcher struct{ *PCE }

func (s searcher) Admit(r *query.Request) (query.Problem, error) { return s.admit(s.current.Load(), r) }

func (s searcher) Tree(ctx context.Context, r *query.Request) (*query.Tree, error) {
	result, err := s.Compute(ctx, r, search.Auto)
	return result.Tree, err
}

// Engine returns an engine for searches that start here, and how long one may take.
func (p *PCE) Engine() (*search.Engine, time.Duration) {
	current := p.current.Load()
	return p.engine(current, nil, false), current.Timeout
}
