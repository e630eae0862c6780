//go:build integration

package sdk_test

import (
	"context"
	"net"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// dialAs connects to the host agent as another user. The kernel notes the
// user at connect, and on Linux one thread can change its own.
func (r router) dialAs(uid uint32) *grpc.ClientConn {
	conn, err := endpoint.Dial(r.dir, endpoint.Host, grpc.WithContextDialer(func(context.Context, string) (conn net.Conn, err error) {
		done := make(chan struct{})
		go func() {
			defer close(done)
			runtime.LockOSThread()
			const unchanged = ^uintptr(0)
			if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, uintptr(uid), unchanged); errno != 0 {
				err = errno
				return
			}
			conn, err = net.Dial("unix", endpoint.Socket(r.dir, endpoint.Host))
			if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, 0, unchanged); errno == 0 {
				runtime.UnlockOSThread()
			}
		}()
		<-done
		return conn, err
	}))
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { conn.Close() })
	return conn
}

func TestTheHostAdmitsEachUserToItsPluginsServices(t *testing.T) {
	const ospfgr, fspc, cmcast, stranger = 61001, 61002, 61003, 61004
	r := newRouter(t)
	host := r.startHost("--allow", "ospfgr=user:61001", "--allow", "fspc=user:61002", "--allow", "cmcast=user:61003", "--restart-command", "echo ran >>restarts")
	for uid, want := range map[uint32][3]bool{ospfgr: {true, true, true}, fspc: {true, true, false}, cmcast: {true, false, false}, stranger: {}} {
		conn := r.dialAs(uid)
		_, infoErr := hostv1.NewHostServiceClient(conn).GetInfo(t.Context(), nil)
		watch, watchErr := hostv1.NewOspfServiceClient(conn).Watch(t.Context(), nil)
		if watchErr == nil {
			_, watchErr = watch.Recv()
		}
		_, restartErr := hostv1.NewOspfRestartServiceClient(conn).RunRestartCommand(t.Context(), nil)
		for i, err := range []error{infoErr, watchErr, restartErr} {
			if want[i] && err != nil || !want[i] && status.Code(err) != codes.PermissionDenied {
				t.Errorf("user %d, call %d: got %v; admitted should be %v", uid, i, err, want[i])
			}
		}
	}
	if ran := r.run(0, r.command("cat", "restarts")); ran != "ran\n" {
		t.Errorf("the restart command's trace is %q, want one run", ran)
	}
	host.Wait(t, `msg="call refused" method=/pillion.host.v1.OspfRestartService/RunRestartCommand by="user:61002`)
	r.run(1, r.as(stranger).pillion("doctor", "--state-dir", r.dir), "start pillion-host with --allow-read user:61004")
}

func TestDoctorAndStatusOnAHostWithoutFRR(t *testing.T) {
	r := newRouter(t)
	r.startHost()
	r.run(0, r.pillion("status"), "Host agent degraded", "Router OS none found")
	r.run(1, r.pillion("doctor", "--state-dir", r.dir), "FAIL host no FRR daemon answers", "systemctl start frr", "ok kernel Linux")
}
