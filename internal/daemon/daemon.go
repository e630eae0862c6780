// Package daemon runs a Pillion daemon, for the SDK and the host agent: flags, logs,
// signals, tasks, the gRPC server and who may call it, health, metrics and systemd.
// [Run] calls Setup on its caller's goroutine, then blocks until every task has
// ended. Each task and each gRPC call has a goroutine of its own.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/pflag"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/terminal"
	"github.com/pillion-net/pillion/internal/version"
)

// Spec describes a daemon.
type Spec struct {
	// Name makes the program pillion-NAME and its socket RUN-DIR/NAME.sock.
	Name string
	// Summary is the first line of --help.
	Summary string
	// Remote offers --listen, for gRPC over TCP, and --allow-write.
	Remote bool
	// Relayed takes calls from the gateway as those of its callers; see [OnBehalfOf].
	Relayed bool
	// Flags, if set, adds the daemon's own flags.
	Flags func(*pflag.FlagSet)
	// Setup registers services and tasks. It runs once the flags are parsed, the
	// directories exist and no other instance can start.
	Setup func(*Daemon) error
}

// Daemon is a running daemon. Unless a method says otherwise, call it only within Setup.
type Daemon struct {
	Log      *slog.Logger
	RunDir   string
	StateDir string
	Started  time.Time
	Health   *Health
	Metrics  *prometheus.Registry

	name         string
	settings     settings
	certificates *certificates // nil without TLS
	services     []service
	grant        Grant // nil unless Admit was called
	relayed      bool
	methods      map[string]bool    // those registered; fixed before any call
	forward      grpc.StreamHandler // nil unless Forward was called
	gather       func(context.Context) prometheus.Gatherer
	beforeReady  func(context.Context)
	cleanups     []func()
	probes       []probe
	calls        *prometheus.CounterVec

	ctx     context.Context // ends when the daemon is to stop
	group   *errgroup.Group
	running chan struct{} // closed when the tasks may begin
	ended   chan struct{} // closed when Run returns
}

type service struct {
	desc *grpc.ServiceDesc
	impl any
}

// Main runs the daemon until SIGINT or SIGTERM, and exits: 0 after a clean
// stop, 1 after a failure, and 2 for bad usage.
func Main(spec Spec) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	// A second signal kills a daemon that is slow to stop.
	context.AfterFunc(ctx, stop)
	// Neither a closed terminal nor a closed log pipe is a reason to stop protecting
	// a router. The signals are caught, not ignored, which children would inherit.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE)

	err := Run(ctx, spec, os.Args[1:], os.Stderr)
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintf(os.Stderr, "pillion-%s: %v\n", spec.Name, terminal.Error(err))
	if errors.As(err, new(usageError)) {
		fmt.Fprintf(os.Stderr, "Run 'pillion-%s --help' for the flags.\n", spec.Name)
		os.Exit(2)
	}
	os.Exit(1)
}

// Run runs the daemon until ctx ends or a task fails.
func Run(ctx context.Context, spec Spec, args []string, logs io.Writer) error {
	s, err := parseFlags(spec, args)
	if errors.Is(err, errDone) {
		return nil
	} else if err != nil {
		return usageError{err}
	}
	d := &Daemon{
		Log: s.logger(logs), RunDir: s.runDir, StateDir: s.stateDir, Started: time.Now(),
		name: spec.Name, relayed: spec.Relayed, settings: s, running: make(chan struct{}), ended: make(chan struct{}),
	}
	defer close(d.ended)
	d.Health = newHealth(spec.Name, d.Log)
	d.registerMetrics()
	if s.tls.certFile != "" {
		d.certificates = &certificates{files: s.tls, health: d.Health}
		if err := d.certificates.reload(); err != nil {
			return err
		}
	}
	defer func() {
		for _, cleanup := range slices.Backward(d.cleanups) {
			cleanup()
		}
	}()
	if err := d.lock(); err != nil {
		return err
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d.group, d.ctx = errgroup.WithContext(ctx)
	if err := spec.Setup(d); err != nil {
		return err
	}
	// Listen before any task starts: a port that is taken must not follow a change to the router.
	listeners, err := d.listen()
	if err != nil {
		return err
	}

	close(d.running)
	d.Go("server", func(ctx context.Context) error {
		if d.beforeReady != nil {
			d.beforeReady(ctx)
		}
		d.serve(listeners)
		d.Log.Info("ready", "version", version.String(), "socket", listeners.local.Addr().String())
		return d.notifySystemd(ctx)
	})
	err = d.group.Wait()
	d.Log.Info("stopped")
	return err
}

// Go runs a task, from the end of Setup. Its context ends when the daemon is to
// stop, and the daemon waits for it. A task that fails stops the daemon; one
// that returns nil is just done. A running task may call Go too.
func (d *Daemon) Go(name string, task func(context.Context) error) {
	d.group.Go(func() error {
		select {
		case <-d.running:
		case <-d.ended: // the start failed
			return nil
		}
		err := task(d.ctx)
		if err == nil || d.ctx.Err() != nil && (errors.Is(err, d.ctx.Err()) || status.Code(err) == codes.Canceled) {
			return nil
		}
		return fmt.Errorf("%s: %w", name, err)
	})
}

// BeforeReady sets what runs after the tasks have begun, and before any call is served.
func (d *Daemon) BeforeReady(start func(context.Context)) { d.beforeReady = start }

// AfterStop runs cleanup once every task has ended, or the start has failed. The last one added runs first.
func (d *Daemon) AfterStop(cleanup func()) { d.cleanups = append(d.cleanups, cleanup) }

// RegisterService adds a gRPC service, which makes the daemon a [grpc.ServiceRegistrar].
func (d *Daemon) RegisterService(desc *grpc.ServiceDesc, impl any) {
	d.services = append(d.services, service{desc, impl})
}

// Forward sets the handler of every method that is not registered. Those who may only read reach it too.
func (d *Daemon) Forward(handler grpc.StreamHandler) { d.forward = handler }

func (d *Daemon) forwards(method string) bool { return d.forward != nil && !d.methods[method] }
