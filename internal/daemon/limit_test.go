package daemon_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/endpoint"
)

func dial(t *testing.T, from net.Addr, network, address string) net.Conn {
	t.Helper()
	conn, err := (&net.Dialer{LocalAddr: from}).Dial(network, address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestConnectionsOverTCPAreLimited(t *testing.T) {
	ca := daemontest.NewAuthority(t)
	d, admin := startRemote(t, ca.Issue(t, "router"), nil), ca.Issue(t, "admin").ClientConfig(ca)
	admin.ServerName, admin.CurvePreferences = "127.0.0.1", []tls.CurveID{tls.CurveP256} // the quickest
	address := d.Logs.Address(t, "--listen")
	// Each connection gets as far as HTTP/2's preface and empty settings, so that it is counted, and stays.
	var last net.Conn
	from := func(host byte, count int) (admitted int) {
		for range count {
			conn := dial(t, &net.TCPAddr{IP: net.IPv4(127, 0, 0, host)}, "tcp", address)
			if _, err := io.WriteString(tls.Client(conn, admin), "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00"); err == nil {
				admitted, last = admitted+1, conn
			}
		}
		return admitted
	}
	works := func(client gnmi.GNMIClient) bool {
		_, err := client.Get(t.Context(), nil)
		return err == nil
	}

	if n := from(2, 257); n != 256 {
		t.Errorf("one address had %d connections", n)
	}
	d.Logs.Wait(t, "from=127.0.0.2 from_there=256 in_all=256")
	earlier := connect(t, d, admin)
	if !works(earlier) {
		t.Error("one address locked another out")
	}
	if n := from(3, 256); n != 255 {
		t.Errorf("with 257 open, %d more were admitted", n)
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
		conn := dial(t, nil, "unix", endpoint.MetricsSocket(d.Dir, "test"))
		_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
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

func TestASilentConnectionIsClosed(t *testing.T) {
	t.Parallel()
	conn := dial(t, nil, "unix", endpoint.Socket(start(t, nil).Dir, "test"))
	_ = conn.SetDeadline(time.Now().Add(daemontest.Patience)) // gRPC's own limit is longer.
	if _, err := io.ReadAll(conn); err != nil {
		t.Error(err)
	}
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
