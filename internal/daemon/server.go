package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"runtime/debug"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	_ "google.golang.org/grpc/encoding/gzip" // clients may compress; MaxRequest bounds what that expands to
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/pillion-net/pillion/internal/endpoint"
)

const (
	// stopGrace is how long calls in progress may take once the daemon is stopping.
	stopGrace = time.Second
	// MaxRequest bounds a request, in bytes. A whole configuration is one request.
	MaxRequest = 16 << 20
	// maxCalls bounds the calls on one connection. HTTP/2 has the client hold back any more.
	maxCalls = 1024
)

// serve answers on the listeners until the daemon stops.
func (d *Daemon) serve(l *listeners) {
	d.methods = map[string]bool{}
	options := []grpc.ServerOption{
		grpc.InTapHandle(func(ctx context.Context, info *tap.Info) (context.Context, error) {
			if !d.methods[info.FullMethodName] { // gRPC refuses it unread, or leaves the reading to the handler.
				return ctx, nil
			}
			return ctx, d.admitAtHeaders(CallerOf(ctx), info.FullMethodName)
		}),
		grpc.Creds(transport{d.certificates}),
		grpc.UnaryInterceptor(d.interceptUnary),
		grpc.StreamInterceptor(d.interceptStream),
		grpc.MaxRecvMsgSize(MaxRequest),
		grpc.ForceServerCodecV2(newCodec()),
		grpc.MaxConcurrentStreams(maxCalls),
		grpc.StaticConnWindowSize(endpoint.Window),
		grpc.StaticStreamWindowSize(endpoint.Window),
		grpc.ConnectionTimeout(20 * time.Second),
		// Find collectors that vanished, and tolerate those that probe often.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: time.Minute}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	}
	if d.forward != nil {
		options = append(options, grpc.UnknownServiceHandler(d.forward))
	}
	server := grpc.NewServer(options...)
	for _, s := range d.services {
		server.RegisterService(s.desc, s.impl)
	}
	healthpb.RegisterHealthServer(server, d.Health.server)
	reflection.Register(server)
	for name, service := range server.GetServiceInfo() {
		for _, method := range service.Methods {
			d.methods["/"+name+"/"+method.Name] = true
		}
	}

	for _, listener := range []net.Listener{l.local, l.remote} {
		if listener == nil {
			continue
		}
		d.Go("gRPC", func(context.Context) error {
			if err := server.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
				return err
			}
			return nil
		})
	}
	d.Go("gRPC", func(ctx context.Context) error {
		<-ctx.Done()
		d.Health.server.Shutdown()
		defer time.AfterFunc(stopGrace, server.Stop).Stop()
		server.GracefulStop()
		return nil
	})
	d.serveMetrics(l)
	if d.certificates != nil {
		d.Go("certificates", d.certificates.watch)
	}
}

// admitAtHeaders refuses a call at its headers. gRPC reads and decodes a request
// before any interceptor, and an unauthorised client must not cost that memory. call
// admits it again, as the request may come long after its headers.
func (d *Daemon) admitAtHeaders(caller Caller, method string) error {
	if d.MayWrite(caller) {
		return nil
	}
	err := d.admit(caller, method)
	if err != nil {
		d.calls.WithLabelValues(method, status.Code(err).String()).Inc()
	}
	return err
}

func (d *Daemon) interceptUnary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (resp any, err error) {
	err = d.call(ctx, info.FullMethod, func(ctx context.Context) (err error) {
		resp, err = handler(ctx, req)
		return err
	})
	return resp, err
}

func (d *Daemon) interceptStream(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	return d.call(stream.Context(), info.FullMethod, func(ctx context.Context) error {
		return handler(srv, streamWithContext{stream, ctx})
	})
}

type streamWithContext struct {
	grpc.ServerStream
	ctx context.Context
}

func (s streamWithContext) Context() context.Context { return s.ctx }

// call admits, runs, counts and logs one call. The handler's context also ends when the daemon stops.
func (d *Daemon) call(ctx context.Context, method string, handler func(context.Context) error) (err error) {
	label := method
	if d.forwards(method) {
		label = "forwarded" // a client may make up any name
	}
	defer func() { d.calls.WithLabelValues(label, status.Code(err).String()).Inc() }()
	ctx, err = d.enter(ctx, CallerOf(ctx), metadata.ValueFromIncomingContext(ctx, OnBehalfOf), method)
	if err != nil {
		return err
	}
	caller := CallerOf(ctx)
	stopping := func() error { return status.Errorf(codes.Unavailable, "pillion-%s is stopping", d.name) }
	if d.ctx.Err() != nil {
		return stopping()
	}
	if !readOnly(method) {
		level := slog.LevelDebug
		if d.settings.audit {
			level = slog.LevelInfo
		}
		// Logged before as well as after, since an action may run long or never return.
		log := d.Log.With("method", method, "by", caller.String())
		log.Log(ctx, level, "call")
		defer func() { log.Log(ctx, level, "call ended", "result", status.Code(err).String()) }()
	}
	defer func() {
		// A panic in one call must not end a daemon that retains routes.
		if p := recover(); p != nil {
			d.Log.Error("panic in a call", "method", method, "panic", p, "stack", string(debug.Stack()))
			err = status.Errorf(codes.Internal, "pillion-%s hit a bug; its log has the details", d.name)
		}
	}()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.ctx, cancel)()
	err = handler(ctx)
	if d.ctx.Err() != nil && (errors.Is(err, context.Canceled) || status.Code(err) == codes.Canceled) {
		return stopping()
	}
	return err
}
