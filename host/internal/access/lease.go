package access

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// leaseTerm is how long a claim lasts, and how long a new agent awaits the last owner.
const leaseTerm = 10 * time.Second

// A RestartLease gives FibService and OspfRestartService to one client at a
// time, since a call to either can end a graceful restart. It lasts for
// leaseTerm after the owner's last claim, and for as long as there are shadows.
type RestartLease struct {
	file      statefile.File[endpoint.Owner]
	retaining func() bool
	log       *slog.Logger

	mu    sync.Mutex
	owner endpoint.Owner
	until time.Time
}

// NewRestartLease carries on with the owner that an earlier agent left in
// runDir. retaining reports whether there are shadows.
func NewRestartLease(runDir string, retaining func() bool, log *slog.Logger) *RestartLease {
	l := &RestartLease{
		file: statefile.File[endpoint.Owner]{Path: filepath.Join(runDir, "restart-owner.json"), Version: 1}, retaining: retaining, log: log,
	}
	owner, err := l.file.Load()
	if err == nil {
		l.owner, l.until = owner, time.Now().Add(leaseTerm)
	} else if !errors.Is(err, fs.ErrNotExist) {
		log.Warn("the owner of graceful restart is not known", "error", err)
	}
	return l
}

// Guard returns a registrar whose services take calls only as the lease allows.
func (l *RestartLease) Guard(r grpc.ServiceRegistrar) grpc.ServiceRegistrar { return guarded{l, r} }

type guarded struct {
	lease *RestartLease
	next  grpc.ServiceRegistrar
}

func (g guarded) RegisterService(desc *grpc.ServiceDesc, impl any) {
	wrapped := *desc
	wrapped.Methods = slices.Clone(desc.Methods)
	for i, method := range desc.Methods {
		// The daemon's interceptor goes first, so that only an admitted user can claim.
		wrapped.Methods[i].Handler = func(srv any, ctx context.Context, decode func(any) error, admit grpc.UnaryServerInterceptor) (any, error) {
			return method.Handler(srv, ctx, decode, func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
				return admit(ctx, req, info, func(ctx context.Context, req any) (any, error) { return g.lease.call(ctx, req, handler) })
			})
		}
	}
	wrapped.Streams = slices.Clone(desc.Streams)
	for i, method := range desc.Streams {
		wrapped.Streams[i].Handler = func(srv any, stream grpc.ServerStream) error {
			caller := endpoint.OwnerOf(stream.Context())
			if err := g.lease.resolveOwner(caller, true).Admit(caller, "graceful restart"); err != nil {
				return err
			}
			return method.Handler(srv, stream)
		}
	}
	g.next.RegisterService(&wrapped, impl)
}

func (l *RestartLease) call(ctx context.Context, req any, handler grpc.UnaryHandler) (any, error) {
	claims, nothingToEnd := classify(req)
	caller := endpoint.OwnerOf(ctx)
	owner := l.resolveOwner(caller, claims)
	if owner != caller && nothingToEnd != nil {
		return nothingToEnd, nil
	}
	if err := owner.Admit(caller, "graceful restart"); err != nil {
		return nil, err
	}
	return handler(ctx, req)
}

// classify says whether a request claims the lease. For one that only ends what
// the caller has, as a disabled plugin keeps sending, it gives the answer to a
// caller that has nothing.
func classify(req any) (claims bool, nothingToEnd any) {
	switch req := req.(type) {
	case *hostv1.FibRetainRequest:
		if req.GetLease().AsDuration() == 0 {
			return false, &hostv1.FibStatus{}
		}
		return true, nil
	case *hostv1.OspfSetHelperPolicyRequest:
		if req.GetPolicy() == nil {
			return false, &hostv1.OspfSetHelperPolicyResponse{}
		}
		return true, nil
	case *hostv1.FibHoldRequest, *hostv1.OspfPrepareRequest, *hostv1.OspfArmRequest:
		return true, nil
	}
	return false, nil
}

// resolveOwner grants a claim if it can, and returns the owner, or the caller if there is none.
func (l *RestartLease) resolveOwner(caller endpoint.Owner, claims bool) endpoint.Owner {
	l.mu.Lock()
	defer l.mu.Unlock()
	free := time.Now().After(l.until) && !l.retaining()
	switch {
	case claims && (free || l.owner.Admit(caller, "") == nil):
		l.setOwner(caller)
		l.until = time.Now().Add(leaseTerm)
	case free:
		l.setOwner("")
		return caller
	}
	return l.owner
}

func (l *RestartLease) setOwner(owner endpoint.Owner) {
	if owner == l.owner {
		return
	}
	l.owner = owner
	l.log.Info("graceful restart has another owner", "owner", owner)
	var err error
	if owner == "" {
		err = l.file.Remove()
	} else {
		err = l.file.Save(owner)
	}
	if err != nil {
		l.log.Warn("the next agent will not know the owner of graceful restart", "error", err)
	}
}
