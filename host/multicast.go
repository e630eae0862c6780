package host

import (
	"context"
	"os"

	"golang.org/x/sys/unix"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/mcast"
	"github.com/pillion-net/pillion/host/internal/rib"
	"github.com/pillion-net/pillion/internal/daemon"
)

// setupMulticast registers the link, RIB and multicast services.
func setupMulticast(d *daemon.Daemon, router *frr.FRR, handOver bool) {
	hostv1.RegisterLinkServiceServer(d, links.Service{})
	hostv1.RegisterRibServiceServer(d, rib.Service{Zebra: func(ctx context.Context, command string) ([]byte, error) {
		return router.Show(ctx, frr.Zebra, command)
	}})

	multicast := mcast.New(mcast.Config{
		Log: d.Log, RunDir: d.RunDir, HandOver: handOver,
		Show: func(ctx context.Context, name, command string) ([]byte, error) {
			return router.Show(ctx, frr.Name(name), command)
		},
	})
	if err := multicast.Adopt(); err != nil {
		d.Log.Warn("cannot adopt or remove all multicast state of an earlier agent", "error", err)
	}
	d.Go("multicast", multicast.Run)
	hostv1.RegisterMulticastServiceServer(d, multicast)
}

func probeMulticast(router *frr.FRR) probe {
	return func(_ context.Context, info *hostv1.GetInfoResponse) {
		var forwarding, diversion []*hostv1.Finding
		if _, err := os.Stat("/proc/net/ip_mr_vif"); err != nil {
			forwarding = append(forwarding, &hostv1.Finding{
				Problem: "the kernel cannot route multicast; only cmcast needs that",
				Remedy:  "boot a kernel with CONFIG_IP_MROUTE_MULTIPLE_TABLES, such as Debian's", Optional: true,
			})
		}
		pimd, _ := router.Daemon("pimd")
		pim6d, _ := router.Daemon("pim6d")
		if pimd == nil && pim6d == nil {
			diversion = append(diversion, &hostv1.Finding{
				Problem: "neither pimd nor pim6d is running; only cmcast on a CE needs them",
				Remedy:  "set pimd=yes in /etc/frr/daemons, then systemctl restart frr", Optional: true,
			})
		}
		if !linux.HasCapability(unix.CAP_NET_ADMIN) {
			forwarding, diversion = append(forwarding, lacksCapability("CAP_NET_ADMIN")), append(diversion, lacksCapability("CAP_NET_ADMIN"))
		}
		if !linux.HasCapability(unix.CAP_NET_RAW) {
			forwarding = append(forwarding, lacksCapability("CAP_NET_RAW"))
		}
		grant(info, hostv1.Ability_ABILITY_MULTICAST_FORWARDING, forwarding...)
		grant(info, hostv1.Ability_ABILITY_PIM_DIVERSION, diversion...)
	}
}
