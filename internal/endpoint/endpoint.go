// Package endpoint tells the daemons and their clients where each daemon listens,
// and connects to local sockets. Any goroutine may call it. Only [Metrics] waits for a daemon.
package endpoint

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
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

// Gateway is the gateway's name among the daemons.
const Gateway = "gateway"

// GatewayPort is the gateway's TCP port, which IANA has assigned to gNMI.
const GatewayPort = 9339

// PluginKey is the gRPC metadata that has the gateway pass a call to one plugin.
const PluginKey = "pillion-plugin"

// MaxMessage bounds a gRPC message, in bytes. A Get of a large tree is one message.
const MaxMessage = 256 << 20

// Window is the fixed flow-control window of a gRPC connection and of each of its calls, in bytes. To find
// one by itself, gRPC would follow each lone message with a ping, and so wake both processes once more.
const Window = 1 << 20

// Ports holds the TCP port of each of Pillion's own plugins, used where an address names none.
var Ports = map[string]uint16{"ospfgr": 9361, "cmcast": 9362, "fspc": 9363}

// Port returns a daemon's usual TCP port, or 0.
func Port(name string) uint16 {
	if name == Gateway {
		return GatewayPort
	}
	return Ports[name]
}

// Plugins returns the plugins that have a socket in a directory. Calls will say if the directory is at fault.
func Plugins(runDir string) (names []string) {
	files, _ := os.ReadDir(runDir)
	for _, f := range files {
		if name, ok := strings.CutSuffix(f.Name(), ".sock"); ok && name != Host && name != Gateway {
			names = append(names, name)
		}
	}
	return names
}

// Socket returns the path of a daemon's gRPC socket.
func Socket(runDir, name string) string { return filepath.Join(runDir, name+".sock") }

// MetricsSocket returns the path of the socket on which a daemon serves its metrics over HTTP.
func MetricsSocket(runDir, name string) string { return filepath.Join(runDir, name+".metrics") }

// SharedDir returns the directory that leads to every daemon's socket. That is a daemon's own
// run directory, unless it has one to itself within the shared one, as the package lays it out.
func SharedDir(runDir, self string) string {
	parent := filepath.Dir(filepath.Clean(runDir))
	if link, err := os.Readlink(Socket(parent, self)); err == nil && link == Socket(filepath.Base(runDir), self) {
		return parent
	}
	return runDir
}

// StateLink returns the path of the link that a daemon leaves to its state directory. It outlasts the daemon.
func StateLink(runDir, name string) string { return filepath.Join(runDir, name+".state") }

// ConfigVersion is the format of a plugin's stored configuration.
const ConfigVersion = 1

// ConfigFile returns the path of a plugin's stored configuration.
func ConfigFile(stateDir, name string) string { return filepath.Join(stateDir, name+".config.json") }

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
