package ospfrestart

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// SetHelperPolicy is that call of the host API.
func (s *Service) SetHelperPolicy(ctx context.Context, req *hostv1.OspfSetHelperPolicyRequest) (*hostv1.OspfSetHelperPolicyResponse, error) {
	policy := req.GetPolicy()
	if period := policy.GetLongestPeriod().AsDuration(); policy != nil && (period < 10*time.Second || period > maxGrace) {
		return nil, status.Errorf(codes.InvalidArgument, "the longest period is 10s to %v, not %v", maxGrace, period)
	}
	s.helperMu.Lock()
	defer s.helperMu.Unlock()
	// Half a change of configuration is worse than a late one.
	return &hostv1.OspfSetHelperPolicyResponse{}, failed(s.setHelperPolicy(context.WithoutCancel(ctx), policy))
}

func (s *Service) setHelperPolicy(ctx context.Context, policy *hostv1.OspfHelperPolicy) error {
	originals, err := s.originals.Load()
	switch {
	case errors.Is(err, fs.ErrNotExist) && policy == nil:
		return nil
	case errors.Is(err, statefile.ErrUnreadable):
		s.log.Warn("the record of FRR's own helper options is lost", "error", err)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	d, _ := s.frr.Daemon(s.daemon)
	if d == nil {
		return fmt.Errorf("%s is not running", s.daemon)
	}
	have, err := d.HelperLines(ctx)
	if err != nil {
		return err
	}
	if policy == nil {
		if err := d.ChangeHelperLines(ctx, have, originals); err != nil {
			return err
		}
		return s.originals.Remove()
	}

	want, known := frr.HelperLines{}, len(originals)
	if originals == nil {
		originals = frr.HelperLines{}
	}
	for vrf, lines := range have {
		if _, recorded := originals[vrf]; !recorded {
			originals[vrf] = lines
		}
		want[vrf] = frr.PolicyLines(s.daemon, policy)
	}
	if len(originals) > known {
		if err := s.originals.Save(originals); err != nil {
			return err
		}
	}
	return d.ChangeHelperLines(ctx, have, want)
}
