package daemon_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// service has a call that reads, one that writes, and one with a bug.
type service struct{ gnmi.UnimplementedGNMIServer }

func (service) Get(context.Context, *gnmi.GetRequest) (*gnmi.GetResponse, error) { return nil, nil }
func (service) Set(context.Context, *gnmi.SetRequest) (*gnmi.SetResponse, error) { return nil, nil }
func (service) Capabilities(context.Context, *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
	panic("a bug")
}

func runner(setup func(*daemon.Daemon)) func(context.Context, []string, io.Writer) error {
	return func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, daemon.Spec{Name: "test", Remote: true, Setup: func(d *daemon.Daemon) error {
			gnmi.RegisterGNMIServer(d, service{})
			if setup != nil {
				setup(d)
			}
			return nil
		}}, args, logs)
	}
}

func start(t *testing.T, setup func(*daemon.Daemon), args ...string) *daemontest.Daemon {
	t.Helper()
	return daemontest.Start(t, daemontest.Dir(t), args, runner(setup))
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestAStartThatCannotWorkSaysWhyAndRunsNoTask(t *testing.T) {
	running, id := start(t, nil), daemontest.NewAuthority(t).Issue(t, "router")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for want, args := range map[string][]string{
		fmt.Sprintf("as process %d; stop it, or choose another --run-dir", os.Getpid()): {"--run-dir", running.Dir},

		"choose another --state-dir":     {"--state-dir", running.Dir},
		"choose a shorter --run-dir":     {"--run-dir", filepath.Join(running.Dir, strings.Repeat("x", 100))},
		"not a directory":                {"--run-dir", id.CertFile},
		"unknown flag: --nope":           {"--nope"},
		`unexpected argument "start"`:    {"start"},
		"text or json":                   {"--log-format", "xml"},
		"is not user:NAME":               {"--allow-read", "alice"},
		"TCP needs mutual TLS: give all": {"--listen", "127.0.0.1:0"},
		"TCP needs mutual TLS":           {"--metrics-listen", "127.0.0.1:0", "--tls-cert", id.CertFile, "--tls-key", id.KeyFile},
		"no client could use TCP":        id.Flags("--listen", "127.0.0.1:0"),
		"holds no PEM certificate":       id.Flags("--tls-ca", id.KeyFile),
		"address already in use":         id.Flags("--listen", taken.Addr().String(), "--allow-read", "cert:x"),
	} {
		dir := daemontest.Dir(t)
		expectError(t, runner(func(d *daemon.Daemon) {
			d.Go("task", func(context.Context) error { return errors.New("the task ran") })
		})(t.Context(), append([]string{"--run-dir", dir, "--state-dir", dir}, args...), io.Discard), want)
	}
}

func TestAFailedTaskStopsTheOthersAndCleansUp(t *testing.T) {
	dir := filepath.Join(daemontest.Dir(t), "made", "for it")
	var order []string
	err := runner(func(d *daemon.Daemon) {
		d.AfterStop(func() { order = append(order, "cleanup") })
		d.Go("done", func(context.Context) error { return nil })
		d.Go("steady", func(ctx context.Context) error {
			d.Go("broken", func(context.Context) error { return errors.New("it broke") })
			<-ctx.Done()
			order = append(order, "steady")
			return ctx.Err()
		})
	})(t.Context(), []string{"--run-dir", dir, "--state-dir", dir}, io.Discard)
	expectError(t, err, "broken: it broke")
	if _, err := os.Stat(filepath.Join(dir, "test.sock")); !os.IsNotExist(err) || fmt.Sprint(order) != "[steady cleanup]" {
		t.Errorf("the socket: %v; the order: %v", err, order)
	}
}

func TestTheSocketIsPrivateUnlessOthersAreAdmitted(t *testing.T) {
	for want, args := range map[os.FileMode][]string{0o600: nil, 0o666: {"--allow-read", "group:ops"}} {
		if info, err := os.Stat(filepath.Join(start(t, nil, args...).Dir, "test.sock")); err != nil || info.Mode().Perm() != want {
			t.Errorf("%v: got %v, %v; want %v", args, info, err, want)
		}
	}
}

func TestAPanicInACallDoesNotEndTheDaemon(t *testing.T) {
	d := start(t, nil)
	client := gnmi.NewGNMIClient(d.Dial(t, "test"))
	if _, err := client.Capabilities(t.Context(), nil); status.Code(err) != codes.Internal {
		t.Errorf("got %v", err)
	}
	if _, err := client.Get(t.Context(), nil); err != nil {
		t.Error(err)
	}
	d.Logs.Wait(t, `panic="a bug"`)
}

func TestHealthAndReflection(t *testing.T) {
	var health *daemon.Health
	d := start(t, func(d *daemon.Daemon) { health = d.Health })
	conn := d.Dial(t, "test")
	expect := func(name, want string) {
		t.Helper()
		resp, err := healthpb.NewHealthClient(conn).Check(t.Context(), &healthpb.HealthCheckRequest{Service: name})
		if err != nil || resp.GetStatus().String() != want {
			t.Errorf("%q: got %v, %v; want %s", name, resp, err, want)
		}
	}
	expect("test", "SERVING")
	for _, subject := range []string{"a", "a", "b"} {
		health.Report(daemon.Problem{Subject: subject})
	}
	health.Clear("a")
	expect("test", "NOT_SERVING")
	expect("", "SERVING")
	health.Clear("b")
	expect("test", "SERVING")
	if n := strings.Count(d.Logs.String(), "msg=problem subject=a"); n != 1 {
		t.Errorf("one problem was logged %d times", n)
	}

	stream, err := reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	if err == nil {
		err = stream.Send(&reflectionpb.ServerReflectionRequest{MessageRequest: new(reflectionpb.ServerReflectionRequest_ListServices)})
	}
	if err != nil {
		t.Fatal(err)
	}
	if resp, err := stream.Recv(); !strings.Contains(resp.String(), "gnmi.gNMI") {
		t.Errorf("got %v, %v", resp, errors.Join(err, stream.CloseSend()))
	}
}

func TestSystemd(t *testing.T) {
	address := &net.UnixAddr{Net: "unixgram", Name: filepath.Join(daemontest.Dir(t), "notify")}
	socket, err := net.ListenUnixgram(address.Net, address)
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	t.Setenv("NOTIFY_SOCKET", address.Name)
	t.Setenv("WATCHDOG_USEC", "30000")
	expect := func(want string) {
		t.Helper()
		buffer := make([]byte, 100)
		_ = socket.SetReadDeadline(time.Now().Add(daemontest.Patience))
		if n, err := socket.Read(buffer); string(buffer[:max(n, 0)]) != want {
			t.Fatalf("got %q, %v; want %s", buffer[:max(n, 0)], err, want)
		}
	}
	// The loop answers two probes, and then hangs.
	var probes atomic.Int32
	d := start(t, func(d *daemon.Daemon) {
		d.Probe("loop", func(ctx context.Context) error {
			if probes.Add(1) <= 2 {
				return nil
			}
			<-ctx.Done()
			return ctx.Err()
		})
	})
	expect("READY=1")
	expect("WATCHDOG=1")
	expect("WATCHDOG=1")
	d.Logs.Wait(t, "not feeding systemd's watchdog")
	if err := d.Stop(); err != nil {
		t.Error(err)
	}
	expect("STOPPING=1")
}

// The package gives a plugin a directory of its own, and links to its sockets from the shared one.
func TestALinkToALivingInstanceIsLeftAlone(t *testing.T) {
	packaged, byHand := start(t, nil), start(t, nil)
	link := filepath.Join(byHand.Dir, "test.sock")
	if err := errors.Join(os.Remove(link), os.Symlink(filepath.Join(packaged.Dir, "test.sock"), link), byHand.Stop()); err != nil {
		t.Fatal(err)
	}
	stopped, cancel := context.WithCancel(t.Context())
	cancel()
	expectError(t, runner(nil)(stopped, []string{"--run-dir", byHand.Dir, "--state-dir", byHand.Dir}, io.Discard), "already running")
	if _, err := os.Readlink(link); err != nil {
		t.Error(err)
	}
	if err := packaged.Stop(); err != nil {
		t.Fatal(err)
	}
	daemontest.Start(t, byHand.Dir, nil, runner(nil))
}
