package engine

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

var (
	helpCodes = map[restart.Help]ospfgrv1.Help{
		restart.Unverified: ospfgrv1.Help_HELP_UNVERIFIED,
		restart.Verified:   ospfgrv1.Help_HELP_VERIFIED,
		restart.Refused:    ospfgrv1.Help_HELP_REFUSED,
	}
	faultCodes = map[restart.Fault]ospfgrv1.Fault{
		restart.OSPFDaemon: ospfgrv1.Fault_FAULT_OSPF_DAEMON,
		restart.AllDaemons: ospfgrv1.Fault_FAULT_ALL_DAEMONS,
	}
)

func (s service) Check(ctx context.Context, _ *ospfgrv1.CheckRequest) (*ospfgrv1.CheckResponse, error) {
	s.survey(ctx)
	r := &ospfgrv1.CheckResponse{}
	return r, s.do(ctx, func(now time.Time) {
		findings, about := s.restarter.Check(now), map[router.NeighborID]restart.Findings{}
		for _, f := range findings {
			about[f.Neighbor] = append(about[f.Neighbor], f)
		}
		r.Protected, r.Findings = findings.Protected(), encodeFindings(about[router.NeighborID{}])
		r.Unplanned = s.config != nil && s.config.restart.Allows(restart.Unplanned)
		if s.router == nil {
			return
		}
		for _, i := range s.router.Interfaces {
			for _, n := range i.Neighbors {
				check := &ospfgrv1.NeighborCheck{
					RouterId: n.ID.RouterID.String(), Address: n.ID.Address.String(), Interface: i.ID.Name,
					State: n.State.String(), Findings: encodeFindings(about[n.ID]),
				}
				if n.State == router.Full {
					check.Help = helpCodes[s.restarter.Help(n.ID)]
				}
				r.Neighbors = append(r.Neighbors, check)
			}
		}
	})
}

func (s service) Probe(ctx context.Context, _ *ospfgrv1.ProbeRequest) (*ospfgrv1.ProbeResponse, error) {
	var failure error
	if err := s.whenReady(ctx, func(now time.Time) error {
		failure = s.restarter.Probe(now)
		return failure
	}); err != nil {
		return nil, err
	}
	if failure == nil {
		if err := s.await(ctx, func(time.Time) bool {
			failure = s.restarter.ProbeError()
			return !s.restarter.Probing()
		}); err != nil {
			return nil, err
		}
	}
	if failure != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "not probed: %v", failure)
	}
	return &ospfgrv1.ProbeResponse{}, nil
}

// whenReady calls begin on the engine's goroutine, again while it is refused
// for something that should pass by itself.
func (s service) whenReady(ctx context.Context, begin func(now time.Time) error) error {
	began, told := time.Now(), ""
	return s.await(ctx, func(now time.Time) bool {
		var refusal restart.RefusalError
		if !errors.As(begin(now), &refusal) || refusal.Severity != restart.Transient {
			return true
		}
		if text := "waiting: " + refusal.String(); text != told {
			told = text
			s.report(text)
		}
		return now.Sub(began) > transientTimeout
	})
}

func encodeFindings(findings restart.Findings) (out []*ospfgrv1.Finding) {
	for _, f := range findings {
		encoded := &ospfgrv1.Finding{Severity: ospfgrv1.Severity(f.Severity), Problem: f.Problem, Remedy: f.Remedy, Traffic: f.Traffic}
		if f.Neighbor != (router.NeighborID{}) {
			encoded.Neighbor = f.Neighbor.String()
		}
		for _, fault := range f.Faults {
			encoded.Faults = append(encoded.Faults, faultCodes[fault])
		}
		out = append(out, encoded)
	}
	return out
}
