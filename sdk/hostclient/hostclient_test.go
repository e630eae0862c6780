package hostclient_test

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

type (
	report = healthpb.HealthCheckResponse
	stream = grpc.ServerStreamingClient[report]
)

func TestAWatchStartsBeforeTheHostAndOutlivesIt(t *testing.T) {
	dir := daemontest.Dir(t)
	conn, err := hostclient.Dial(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	events := make(chan string, 100)
	watch := hostclient.Watch[report]{
		Open: func(ctx context.Context) (stream, error) {
			return healthpb.NewHealthClient(conn).Watch(ctx, new(healthpb.HealthCheckRequest))
		},
		Message: func(r *report) {
			if r.GetStatus() == healthpb.HealthCheckResponse_SERVING {
				events <- "snapshot"
			}
		},
		Lost: func(error) { events <- "lost" },
	}
	go watch.Run(t.Context()) //nolint:errcheck // it returns only nil
	expect := func(want string) {
		t.Helper()
		daemontest.Eventually(t, want, func() bool { return len(events) > 0 })
		if got := <-events; got != want {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
	expect("lost")
	for range 2 {
		host := daemontest.Start(t, dir, nil, func(ctx context.Context, args []string, logs io.Writer) error {
			return daemon.Run(ctx, daemon.Spec{Name: "host", Setup: func(*daemon.Daemon) error { return nil }}, args, logs)
		})
		expect("snapshot")
		if err := host.Stop(); err != nil {
			t.Fatal(err)
		}
		expect("lost")
	}
}

func TestAnAbsentHostIsTriedOftenAndARefusalSeldom(t *testing.T) {
	for code, want := range map[codes.Code]int{codes.Unavailable: 201, codes.PermissionDenied: 9} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second+time.Millisecond)
			defer cancel()
			opened, lost := 0, 0
			err := hostclient.Watch[report]{
				Open: func(context.Context) (stream, error) { opened++; return nil, status.Error(code, "no") },
				Lost: func(error) { lost++ },
			}.Run(ctx)
			if err != nil || opened != want || lost != 1 {
				t.Errorf("%v: in 10 s, %d tries and %d reports, then %v; want %d and 1", code, opened, lost, err, want)
			}
		})
	}
}
