package daemon_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// occupy opens connections that say nothing, and returns the last.
func occupy(t *testing.T, count int, from net.Addr, network, address string) (conn net.Conn) {
	t.Helper()
	for range count {
		next, err := (&net.Dialer{LocalAddr: from}).Dial(network, address)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { next.Close() })
		conn = next
	}
	return conn
}

func TestConnectionsOverTCPAreLimited(t *testing.T) {
	ca := daemontest.NewAuthority(t)
	d, admin := startRemote(t, ca.Issue(t, "router"), nil), ca.Issue(t, "admin").ClientConfig(ca)
	from := func(host byte, count int) net.Conn {
		return occupy(t, count, &net.TCPAddr{IP: net.IPv4(127, 0, 0, host)}, "tcp", d.Logs.Address(t, "--listen"))
	}
	works := func(client gnmi.GNMIClient) bool {
		_, err := client.Get(t.Context(), nil)
		return err == nil
	}

	_, _ = io.Copy(io.Discard, from(2, 257))
	d.Logs.Wait(t, "from=127.0.0.2 from_there=256 in_all=256")
	earlier := connect(t, d, admin)
	if !works(earlier) {
		t.Error("one address locked another out")
	}
	last := from(3, 255)
	if works(connect(t, d, admin)) {
		t.Error("a 513th connection was served")
	}
	if !works(earlier) || !works(gnmi.NewGNMIClient(d.Dial(t, "test"))) {
		t.Error("an open connection, or the local socket, was disturbed")
	}
	last.Close()
	later := connect(t, d, admin)
	daemontest.Eventually(t, "room", func() bool { return works(later) })
}

func TestALocalUsersConnectionsAreLimited(t *testing.T) {
	d := start(t, nil)
	served := func() (net.Conn, bool) {
		conn := occupy(t, 1, nil, "unix", endpoint.MetricsSocket(d.Dir, "test"))
		_, _ = io.WriteString(conn, http.MethodGet+" / HTTP/1.1\r\nHost: x\r\n\r\n")
		_, err := conn.Read(make([]byte, 1))
		return conn, err == nil
	}
	first, _ := served()
	for i := 2; i <= 257; i++ {
		if _, ok := served(); ok != (i <= 256) {
			t.Fatalf("connection %d: served is %v", i, ok)
		}
	}
	first.Close()
	daemontest.Eventually(t, "room", func() bool { _, ok := served(); return ok })
}

func TestCallsOnAConnectionAreLimited(t *testing.T) {
	d := start(t, nil)
	client := healthpb.NewHealthClient(d.Dial(t, "test"))
	first, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	for i, ctx := 0, first; i < 1024; i, ctx = i+1, t.Context() {
		watch, err := client.Watch(ctx, nil)
		if err == nil {
			_, err = watch.Recv()
		}
		if err != nil {
			t.Fatal(i, err)
		}
	}
	brief, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := client.Check(brief, nil); status.Code(err) != codes.DeadlineExceeded {
		t.Errorf("one call too many got %v", err)
	}
	if _, err := healthpb.NewHealthClient(d.Dial(t, "test")).Check(t.Context(), nil); err != nil {
		t.Errorf("on another connection: %v", err)
	}
	hangUp()
	if _, err := client.Check(t.Context(), nil); err != nil {
		t.Errorf("once there was room: %v", err)
	}
}
