//go:build integration

package ospfgr

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink/nl"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// An fpm is the ASIC's side of zebra's Forwarding Plane Manager socket.
type fpm struct {
	mu     sync.Mutex
	routes map[netip.Addr]bool
	// deleted counts the messages that took a route away for good.
	deleted int
}

func (r rig) listenFPM() *fpm {
	f := &fpm{routes: map[netip.Addr]bool{}}
	var listener net.Listener
	r.must(r.X.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp4", "127.0.0.1:2620")
		return err
	}))
	r.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			f.read(bufio.NewReader(conn))
			_ = conn.Close()
		}
	}()
	return f
}

func (f *fpm) read(r io.Reader) {
	for header := make([]byte, 4); ; {
		if _, err := io.ReadFull(r, header); err != nil {
			return
		}
		frame := make([]byte, binary.BigEndian.Uint16(header[2:])-4)
		if _, err := io.ReadFull(r, frame); err != nil {
			return
		}
		messages, _ := syscall.ParseNetlinkMessage(frame)
		f.apply(messages)
	}
}

// apply takes one frame. FRR 8 words a replacement as a deletion and an addition in one.
func (f *fpm) apply(frame []syscall.NetlinkMessage) {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := len(f.routes)
	for _, m := range frame {
		if m.Header.Type != syscall.RTM_NEWROUTE && m.Header.Type != syscall.RTM_DELROUTE {
			continue
		}
		attributes, _ := nl.ParseRouteAttr(m.Data[syscall.SizeofRtMsg:])
		for _, a := range attributes {
			if to, _ := netip.AddrFromSlice(a.Value); a.Attr.Type != syscall.RTA_DST || !to.Is4() || to.As4()[0] != 172 {
				continue
			} else if f.routes[to] = true; m.Header.Type == syscall.RTM_DELROUTE {
				delete(f.routes, to)
			}
		}
	}
	f.deleted += max(before-len(f.routes), 0)
}

func (f *fpm) count() (routes, deleted int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.routes), f.deleted
}

// A crash of ospfd takes no route from the ASIC's side of real zebra. Without
// Pillion it takes all 200.
func TestFPMSeesNoDeletion(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ frr10, pillion bool }{{false, true}, {true, true}, {false, false}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			o := rl.Options{Edit: func(t *lab.Topology) {
				x := rl.Spec(t, "x")
				x.Flags = map[lab.Daemon][]string{lab.Zebra: {"-M", "dplane_fpm_nl"}}
				x.FRR = "fpm address 127.0.0.1\nno fpm use-next-hop-groups\n" + x.FRR
			}}
			if c.frr10 {
				o.Root = tree(t, rl.FRR10)
			}
			r := build(t, o)
			asic := r.listenFPM()
			r.must(r.Ready(r.ctx, c.pillion))
			full := func() bool { routes, _ := asic.count(); return routes == 200 }
			r.awaitTrue("the ASIC has the externals", full)
			_, before := asic.count()

			r.measure(r.fault(rl.KillOspfd, c.pillion))
			r.awaitTrue("the ASIC has the externals again", full)
			if _, after := asic.count(); c.pillion && after != before || !c.pillion && after < before+200 {
				t.Errorf("the ASIC lost %d routes", after-before)
			}
		})
	}
}

const sonicDatabases = `{
	"INSTANCES": {"redis": {"unix_socket_path": "/var/run/redis/redis.sock"}},
	"DATABASES": {
		"CONFIG_DB": {"id": 4, "separator": "|", "instance": "redis"},
		"STATE_DB": {"id": 6, "separator": "|", "instance": "redis"}
	}
}`

// As on SONiC, FRR runs in mount and PID namespaces of its own, which are
// killed and made anew. The host agent finds it both times, and leads warm
// restart through a real Redis; the test stands in for fpmsyncd.
func TestSONiCContainerRestart(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"graceful", "non-stop", "FRR alone"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			var bgp lab.NodeSpec
			pillion := method != "FRR alone"
			r := build(t, rl.Options{OSPF: rl.DualStack, NonStop: method == "non-stop", Edit: func(t *lab.Topology) {
				x := rl.Spec(t, "x")
				bgp, x.FRR = *x, ""
			}})
			r.shell("x", "mkdir -p /run/redis/sonic-db")
			r.must(r.X.WriteFile("/run/redis/sonic-db/database_config.json", sonicDatabases))
			r.must(r.X.Spawn(r.ctx, "redis", "redis-server", "--port", "0", "--unixsocket", "/run/redis/redis.sock", "--save", "", "--dir", "/run/redis"))
			redis := func(db int, command string) (string, error) {
				out, err := r.X.Shell(r.ctx, fmt.Sprintf("redis-cli -e -s /run/redis/redis.sock -n %d %s", db, command))
				return strings.TrimSpace(out), err
			}
			expect := func(db int, field, want string) {
				t.Helper()
				if got := r.out(redis(db, "hget "+field)); got != want {
					t.Errorf("%s is %q, want %q", field, got, want)
				}
			}
			r.eventually(func() error { _, err := redis(4, "hset 'WARM_RESTART|bgp' bgp_timer 45 bgp_eoiu true"); return err })
			r.out(redis(4, "hset 'DEVICE_METADATA|localhost' frr_mgmt_framework_config true"))
			r.out(redis(6, "hset 'BGP_STATE_TABLE|IPv4|eoiu' state reached"))

			var stop func()
			start := func() {
				var err error
				r.FRR, stop, err = r.X.StartContainer(context.WithoutCancel(r.ctx), bgp)
				r.must(err)
				t.Cleanup(stop)
			}
			start()
			r.must(r.Ready(r.ctx, pillion))
			if !pillion {
				if lost := r.measure(func() (rl.Verdict, error) {
					stop()
					r.sleep(rl.Downtime)
					start()
					return rl.Verdict{}, nil
				}).Main.Lost(); lost < 4000 {
					t.Errorf("FRR alone lost only %d packets", lost)
				}
				return
			}

			if status := r.out(r.X.Pillion(r.ctx, "status")); !strings.Contains(status, "SONiC") {
				t.Errorf("status:\n%s", status)
			}
			r.hitless(func() (rl.Verdict, error) {
				r.ospfgr("prepare")
				expect(6, "'WARM_RESTART_ENABLE_TABLE|bgp' enable", "true")
				expect(6, "'WARM_RESTART_TABLE|bgp' restore_count", "0")
				expect(4, "'WARM_RESTART|bgp' bgp_eoiu", "false")
				if timer := r.out(redis(4, "hget 'WARM_RESTART|bgp' bgp_timer")); len(timer) != 3 || timer <= "120" {
					t.Errorf("bgp_timer is %s, not above the grace period", timer)
				}
				stop()
				r.sleep(rl.Downtime)
				r.out(redis(6, "hset 'WARM_RESTART_TABLE|bgp' state restored"))
				start()
				expect(6, "'BGP_STATE_TABLE|IPv4|eoiu' state", "")
				return r.Verdict(r.ctx, "wait")
			})
			expect(6, "'BGP_STATE_TABLE|IPv4|eoiu' state", "reached")
			expect(6, "'BGP_STATE_TABLE|IPv6|eoiu' state", "reached")
			expect(6, "'WARM_RESTART_ENABLE_TABLE|bgp' enable", "true")

			r.out(redis(6, "hset 'WARM_RESTART_TABLE|bgp' state reconciled"))
			r.awaitTrue("the settings are put back", func() bool { return r.shell("x", "ls /var/lib/pillion | grep sonic || true") == "" })
			expect(6, "'WARM_RESTART_ENABLE_TABLE|bgp' enable", "")
			expect(4, "'WARM_RESTART|bgp' bgp_timer", "45")
			expect(4, "'WARM_RESTART|bgp' bgp_eoiu", "true")
		})
	}
}
