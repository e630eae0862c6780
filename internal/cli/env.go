// Package cli is what the commands of the pillion program share: the global
// flags, connections to the daemons, exit codes, and output for people and scripts.
// Any goroutine may call an [Env]. Its methods that take a context block on a daemon.
package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"
	"github.com/spf13/pflag"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	gatewayv1 "github.com/pillion-net/pillion/gen/proto/gateway/v1"
	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// Env is the global flags, and the connections that they lead to. Its fields are set by the time a command runs.
type Env struct {
	// JSON asks for output that a script can read.
	JSON   bool
	RunDir string
	// StateDir is where to look for what a stopped daemon stored; empty unless a command was told.
	StateDir string
	// Remote is the router to manage, as HOST or HOST:PORT; empty for this one.
	Remote string

	certFile, keyFile, caFile, serverName string
	ports                                 map[string]int

	mu    sync.Mutex
	conns map[string]*grpc.ClientConn
}

// AddFlags defines the global flags. The environment gives their defaults.
func (e *Env) AddFlags(flags *pflag.FlagSet) {
	text := func(p *string, name, fallback, usage string) {
		variable := "PILLION_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		flags.StringVar(p, name, cmp.Or(os.Getenv(variable), fallback), usage+" ($"+variable+")")
	}
	flags.BoolVar(&e.JSON, "json", false, "print JSON, for scripts")
	text(&e.RunDir, "run-dir", endpoint.RunDir, "`directory` of the daemons' sockets")
	text(&e.Remote, "remote", "", "manage the router at `HOST[:PORT]`, over mutual TLS")
	text(&e.certFile, "tls-cert", "", "PEM `file` of your certificate")
	text(&e.keyFile, "tls-key", "", "PEM `file` of your private key")
	text(&e.caFile, "tls-ca", "", "PEM `file` of the authorities that sign routers' certificates")
	text(&e.serverName, "tls-server-name", "", "the `name` in the router's certificate, if it is not HOST")
	flags.StringToIntVar(&e.ports, "port", nil, "a remote plugin's port, as `PLUGIN=PORT`, if it is not the usual one")
	flags.Lookup("port").DefValue = ""
}

// Dial returns the connection to a plugin, here or on the remote router. It is
// shared, and closed when the program ends. If the plugin cannot be reached,
// calls fail with [codes.Unavailable] and say what to do.
func (e *Env) Dial(plugin string) (*grpc.ClientConn, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if conn := e.conns[plugin]; conn != nil {
		return conn, nil
	}
	conn, err := e.connect(plugin)
	if err != nil {
		return nil, err
	}
	if e.conns == nil {
		e.conns = map[string]*grpc.ClientConn{}
	}
	e.conns[plugin] = conn
	return conn, nil
}

// Close closes the connections.
func (e *Env) Close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, conn := range e.conns {
		conn.Close()
	}
	e.conns = nil
}

func (e *Env) remoteHasPort() bool {
	_, _, err := net.SplitHostPort(e.Remote)
	return err == nil
}

// address returns a remote plugin's address, or "" if its port is not known.
func (e *Env) address(plugin string) string {
	if e.remoteHasPort() {
		return e.Remote
	}
	if port := cmp.Or(e.ports[plugin], int(endpoint.Ports[plugin])); port != 0 {
		return net.JoinHostPort(strings.Trim(e.Remote, "[]"), strconv.Itoa(port))
	}
	return ""
}

func (e *Env) connect(plugin string) (*grpc.ClientConn, error) {
	opts := endpoint.ExplainFailures(func(cause string) error { return e.explain(plugin, cause) })
	if e.Remote == "" {
		return endpoint.Dial(e.RunDir, plugin, opts...)
	}
	if e.address(plugin) == "" {
		return nil, Usagef("the port of a plugin called %q is not known; give --port %[1]s=PORT", plugin)
	}
	if e.certFile == "" || e.keyFile == "" || e.caFile == "" {
		return nil, Usagef("--remote needs mutual TLS: give --tls-cert, --tls-key and --tls-ca")
	}
	pair, err := tls.LoadX509KeyPair(e.certFile, e.keyFile)
	if err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	pem, err := os.ReadFile(e.caFile)
	if err != nil {
		return nil, fmt.Errorf("--tls-ca: %w", err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: x509.NewCertPool(), ServerName: e.serverName}
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", e.caFile)
	}
	if plugin != "" {
		opts = append(opts, grpc.WithPerRPCCredentials(addressee(plugin)))
	}
	return grpc.NewClient("passthrough:///"+e.address(plugin), append(opts,
		grpc.WithTransportCredentials(credentials.NewTLS(config)),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(endpoint.MaxMessage)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 30 * time.Second}),
	)...)
}

// addressee names the plugin that a connection is for, in case the other end is the gateway.
type addressee string

func (a addressee) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{endpoint.PluginKey: string(a)}, nil
}

func (addressee) RequireTransportSecurity() bool { return true }

// UnreachableError is the error of a call to a daemon that could not be connected to.
type UnreachableError struct {
	// Absent is set if nothing suggests that the daemon is meant to run.
	Absent          bool
	Problem, Remedy string
}

func (u *UnreachableError) Error() string { return u.Problem + "; " + u.Remedy }

// GRPCStatus keeps the code of the call.
func (u *UnreachableError) GRPCStatus() *status.Status {
	return status.New(codes.Unavailable, u.Error())
}

// explain replaces gRPC's words for a failure to connect.
func (e *Env) explain(name, cause string) error {
	if e.Remote != "" {
		cause = strings.Trim(strings.TrimPrefix(cause, "connection error: desc = "), `"`)
		return &UnreachableError{
			Absent:  strings.Contains(cause, "connection refused"),
			Problem: fmt.Sprintf("cannot reach %s: %s", e.address(name), strings.TrimPrefix(cause, "transport: ")),
			Remedy:  "check the certificates, and that the plugin or the gateway runs with --listen",
		}
	}
	socket := endpoint.Socket(e.RunDir, name)
	conn, dialErr := net.Dial("unix", socket) // it never waits
	switch {
	case dialErr == nil:
		conn.Close()
		return &UnreachableError{Problem: fmt.Sprintf("the connection to pillion-%s broke (%s)", name, cause), Remedy: "read its log, and try again"}
	case errors.Is(dialErr, fs.ErrPermission):
		return &UnreachableError{Problem: "you may not use " + socket, Remedy: "use sudo, or start pillion-" + name + " with --allow-read user:NAME"}
	case !errors.Is(dialErr, fs.ErrNotExist):
		return &UnreachableError{Problem: fmt.Sprintf("pillion-%s died, and left %s behind", name, socket), Remedy: "read its log, then " + e.howToStart(name)}
	}
	return &UnreachableError{Absent: true, Problem: fmt.Sprintf("pillion-%s is not running (there is no %s)", name, socket), Remedy: e.howToStart(name)}
}

// Plugins returns the names of the plugins that may be there: Pillion's own, and any other that is found.
func (e *Env) Plugins(ctx context.Context) ([]string, error) {
	if e.remoteHasPort() {
		conn, err := e.Dial("")
		if err != nil {
			return nil, err
		}
		if resp, err := gatewayv1.NewGatewayServiceClient(conn).ListPlugins(ctx, new(gatewayv1.ListPluginsRequest)); status.Code(err) != codes.Unimplemented {
			return resp.GetNames(), err
		}
		resp, err := pluginv1.NewPluginServiceClient(conn).GetStatus(ctx, new(pluginv1.GetStatusRequest))
		return []string{resp.GetName()}, err
	}
	names := slices.Collect(maps.Keys(endpoint.Ports))
	if e.Remote != "" {
		names = slices.AppendSeq(names, maps.Keys(e.ports))
	} else {
		names = slices.Concat(names, endpoint.Plugins(e.RunDir), e.pluginsThatRan())
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Get reads all of a plugin's configuration and state into the root struct of
// its model, with the Unmarshal function of the same package.
func (e *Env) Get(ctx context.Context, plugin string, root ygot.GoStruct, unmarshal func([]byte, ygot.GoStruct, ...ytypes.UnmarshalOpt) error) error {
	conn, err := e.Dial(plugin)
	if err != nil {
		return err
	}
	resp, err := gnmi.NewGNMIClient(conn).Get(ctx, &gnmi.GetRequest{Encoding: gnmi.Encoding_JSON_IETF})
	if status.Code(err) == codes.NotFound {
		return nil
	}
	for _, n := range resp.GetNotification() {
		for _, update := range n.GetUpdate() {
			// The plugin may be of a later release than this program.
			err = errors.Join(err, unmarshal(update.GetVal().GetJsonIetfVal(), root, &ytypes.IgnoreExtraFields{}))
		}
	}
	return err
}
