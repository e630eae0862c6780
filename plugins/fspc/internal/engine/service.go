package engine

import (
	"context"
	"errors"
	"math"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/wire/pcep"
)

type service struct {
	fspcv1.UnimplementedFspcServiceServer
	engine *engine
}

var requestMetrics = map[fspcv1.Metric]ted.Metric{
	fspcv1.Metric_METRIC_UNSPECIFIED: ted.TE, fspcv1.Metric_METRIC_TE: ted.TE,
	fspcv1.Metric_METRIC_IGP: ted.IGP, fspcv1.Metric_METRIC_HOPS: ted.Hops,
}

var requestModes = map[fspcv1.Mode]search.Mode{
	fspcv1.Mode_MODE_UNSPECIFIED: search.Auto, fspcv1.Mode_MODE_SEQUENTIAL: search.Sequential, fspcv1.Mode_MODE_PARALLEL: search.Parallel,
}

func (s service) Compute(ctx context.Context, in *fspcv1.ComputeRequest) (*fspcv1.ComputeResponse, error) {
	metric, knownMetric := requestMetrics[in.GetMetric()]
	mode, knownMode := requestModes[in.GetMode()]
	if !knownMetric || !knownMode {
		return nil, status.Errorf(codes.InvalidArgument, "this release does not know metric %d or mode %d", in.GetMetric(), in.GetMode())
	}
	if in.GetSetupPriority() >= ted.Priorities {
		return nil, status.Errorf(codes.InvalidArgument, "setup-priority: %d is not from 0 to 7", in.GetSetupPriority())
	}
	switch {
	case max(in.GetMaxHops(), in.GetMaxSids()) > math.MaxUint8:
		return nil, status.Error(codes.InvalidArgument, "max-hops and max-sids are at most 255")
	case in.GetSegmentRouting() && len(in.GetLeaves()) > 1:
		return nil, status.Error(codes.InvalidArgument, "leaves: an SR path has one")
	case in.GetMaxSids() > 0 && !in.GetSegmentRouting():
		return nil, status.Error(codes.InvalidArgument, "max-sids: only an SR path has labels; add --sr")
	}
	r, err := query.Text{
		Source: in.GetSource(), Leaves: in.GetLeaves(), MaxCost: in.MaxCost, MaxHops: uint8(in.GetMaxHops()), ExcludeSRLGs: in.GetExcludeSrlgs(),
		ExcludeNodes: in.GetExcludeNodes(), ExcludeLinks: in.GetExcludeLinks(), ExcludeDomains: in.GetExcludeDomains(),
		Constraints: ted.Constraints{
			Metric: metric, Bandwidth: in.GetBandwidth(), Priority: uint8(in.GetSetupPriority()),
			ExcludeAny: in.GetExcludeAny(), IncludeAny: in.GetIncludeAny(), IncludeAll: in.GetIncludeAll(),
		},
	}.Request()
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	r.P2MP, r.SR = len(r.Leaves) > 1, in.GetSegmentRouting()
	if in.GetMaxSids() > 0 {
		r.Bound(ted.SIDs, in.GetMaxSids())
	}
	start := time.Now()
	result, err := s.engine.compute(ctx, r, mode)
	if _, over := errors.AsType[*query.BoundsError](err); err != nil && !over { // the tree then has the leaf as unreachable
		return nil, toStatus(err)
	}
	out := report.Response(result.Tree)
	for i, segment := range out.GetSegments() {
		if r.SR {
			segment.Label = result.Segments[i].SID
		}
	}
	out.Elapsed, out.Mode = durationpb.New(time.Since(start)), fspcv1.Mode_MODE_PARALLEL
	if result.Mode == search.Sequential {
		out.Mode = fspcv1.Mode_MODE_SEQUENTIAL
	}
	return out, nil
}

func (s service) ExpandKey(_ context.Context, in *fspcv1.ExpandKeyRequest) (*fspcv1.ExpandKeyResponse, error) {
	key, err := pcep.ParseHop(in.GetKey())
	if err != nil || key.Kind != pcep.HopPathKey {
		return nil, status.Errorf(codes.InvalidArgument, "%.60q is not a path key, such as key7@192.0.2.1", in.GetKey())
	}
	running := s.engine.running.Load()
	if running == nil {
		return nil, toStatus(errDisabled)
	}
	hops, ok := running.Keys().Expand(key)
	if !ok {
		return nil, status.Errorf(codes.NotFound, "this PCE has no %v; only the PCE at %v can expand it, and only until it restarts", key, key.Addr)
	}
	return &fspcv1.ExpandKeyResponse{Hops: report.Names(hops)}, nil
}

func (s service) Reoptimise(ctx context.Context, in *fspcv1.ReoptimiseRequest) (*fspcv1.ReoptimiseResponse, error) {
	statuses, err := s.engine.trees.Evaluate(ctx, in.GetNames(), trees.Command)
	if err != nil {
		return nil, toStatus(err)
	}
	out := &fspcv1.ReoptimiseResponse{}
	for _, st := range statuses {
		out.Verdicts = append(out.Verdicts, verdict(st))
	}
	return out, nil
}

func (s service) Adopt(ctx context.Context, in *fspcv1.AdoptRequest) (*fspcv1.AdoptResponse, error) {
	st, err := s.engine.trees.Adopt(ctx, in.GetName(), in.GetId())
	if err != nil {
		return nil, toStatus(err)
	}
	return &fspcv1.AdoptResponse{Verdict: verdict(st)}, nil
}

var verdicts = [...]fspcv1.TreeStatus{
	trees.Unknown: fspcv1.TreeStatus_TREE_STATUS_UNKNOWN, trees.Optimal: fspcv1.TreeStatus_TREE_STATUS_OPTIMAL,
	trees.Improvable: fspcv1.TreeStatus_TREE_STATUS_IMPROVABLE, trees.Broken: fspcv1.TreeStatus_TREE_STATUS_BROKEN,
}

func verdict(s trees.Status) *fspcv1.Verdict {
	v := &fspcv1.Verdict{Name: s.Name, Status: verdicts[s.Verdict], Error: text(s.Err)}
	if s.Better != nil {
		v.BetterId = s.Better.ID
	}
	return v
}

func toStatus(err error) error {
	_, ofDomain := errors.AsType[*query.DomainError](err)
	_, refused := errors.AsType[pcep.Error](err)
	code := status.FromContextError(err).Code()
	switch {
	case ofDomain:
		code = codes.Aborted // Unavailable would say that this plugin is
	case refused, errors.Is(err, errDisabled), errors.Is(err, trees.ErrNothingBetter):
		code = codes.FailedPrecondition
	case errors.Is(err, query.ErrUnknownSource), errors.Is(err, trees.ErrNoTree):
		code = codes.NotFound
	case errors.Is(err, session.ErrOverloaded):
		code = codes.ResourceExhausted
	}
	return status.Error(code, err.Error())
}
