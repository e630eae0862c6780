// Package endpoint tells the daemons and their clients where each daemon listens,
// and connects to local sockets. Any goroutine may call it, and nothing blocks.
package endpoint

import (
	"context"
	"net"
	"path/filepath"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// The defaults of --run-dir and --state-dir.
const (
	RunDir   = "/run/pillion"
	StateDir = "/var/lib/pillion"
)

// Host is the host agent's name among the daemons.
const Host = "host"

// MaxMessage bounds a gRPC message, in bytes. A Get of a large tree is one message.
const MaxMessage = 256 << 20

// Window is the fixed flow-control window of a gRPC connection and of each of its calls, in bytes. To find
// one by itself, gRPC would follow each lone message with a ping, and so wake both processes once more.
const Window = 1 << 20

// Ports holds the TCP port of each of Pillion's own plugins, used where an address names none.
var Ports = map[string]uint16{"ospfgr": 9361, "cmcast": 9362, "fspc": 9363}

// Socket returns the path of a daemon's gRPC socket.
func Socket(runDir, name string) string { return filepath.Join(runDir, name+".sock") }

// MetricsSocket returns the path of the socket on which a daemon serves its metrics over HTTP.
func MetricsSocket(runDir, name string) string { return filepath.Join(runDir, name+".metrics") }

// Dial returns a connection to a local daemon. The daemon need not be running:
// the connection is made on first use, and made again within 200 ms of the
// daemon's return.
func Dial(runDir, name string, opts ...grpc.DialOption) (*grpc.ClientConn, error) {
	// A dialer, because a path is not always a valid "unix:" URL.
	dial := func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", Socket(runDir, name))
	}
	return grpc.NewClient("passthrough:///localhost", append([]grpc.DialOption{
		grpc.WithContextDialer(dial),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithIdleTimeout(0),
		grpc.WithStaticConnWindowSize(Window),
		grpc.WithStaticStreamWindowSize(Window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: 150 * time.Millisecond},
			MinConnectTimeout: 20 * time.Second,
		}),
	}, opts...)...)
}

// ExplainFailures returns the options that replace the error of a call that
// found no connection. explain is given gRPC's words for the cause.
func ExplainFailures(explain func(cause string) error) []grpc.DialOption {
	// A daemon that did answer may say Unavailable too, and then has said why.
	replace := func(err error, answered bool) error {
		if status.Code(err) != codes.Unavailable || answered {
			return err
		}
		return explain(status.Convert(err).Message())
	}
	return []grpc.DialOption{
		grpc.WithChainUnaryInterceptor(func(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			var trailer metadata.MD
			err := invoke(ctx, method, req, reply, cc, append(slices.Clip(opts), grpc.Trailer(&trailer))...)
			return replace(err, len(trailer) > 0)
		}),
		grpc.WithChainStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			stream, err := open(ctx, desc, cc, method, opts...)
			return stream, replace(err, false)
		}),
	}
}
