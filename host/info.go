package host

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/ospfrestart"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
	"github.com/pillion-net/pillion/host/internal/sonic"
	"github.com/pillion-net/pillion/internal/version"
)

// A probe adds what it finds out about the host. It changes nothing.
type probe func(context.Context, *hostv1.GetInfoResponse)

type infoService struct {
	hostv1.UnimplementedHostServiceServer
	probes []probe
}

func (s infoService) GetInfo(ctx context.Context, _ *hostv1.GetInfoRequest) (*hostv1.GetInfoResponse, error) {
	info := &hostv1.GetInfoResponse{AgentVersion: version.String()}
	for _, p := range s.probes {
		p(ctx, info)
	}
	return info, nil
}

// grant records an ability, or else the findings that take it away.
func grant(info *hostv1.GetInfoResponse, ability hostv1.Ability, obstacles ...*hostv1.Finding) {
	for _, f := range obstacles {
		f.Ability = ability
	}
	info.Findings = append(info.Findings, obstacles...)
	if len(obstacles) == 0 {
		info.Abilities = append(info.Abilities, ability)
	}
}

func probeFRR(router *frr.FRR, runDir string) probe {
	return func(ctx context.Context, info *hostv1.GetInfoResponse) {
		for _, name := range router.Names() {
			info.RouterOs, info.Daemons = "FRR", append(info.Daemons, string(name))
			if d, _ := router.Daemon(name); d != nil && info.GetRouterOsVersion() == "" && (name == frr.Ospfd || name == frr.Zebra) {
				info.RouterOsVersion, _ = d.Version(ctx) // A hung daemon shows in the other probes.
			}
		}
		if err := router.Problem(); errors.Is(err, frr.ErrOtherNetwork) {
			info.Findings = append(info.Findings, &hostv1.Finding{
				Problem: err.Error(), Remedy: "start pillion-host in FRR's namespace, as with `ip netns exec`",
			})
		} else if err != nil {
			info.Findings = append(info.Findings, &hostv1.Finding{
				Problem: fmt.Sprintf("FRR cannot be reached: %v", err),
				Remedy:  "run pillion-host as root, outside any container",
			})
		} else if info.GetRouterOs() == "" {
			info.Findings = append(info.Findings, &hostv1.Finding{
				Problem: "no FRR daemon answers in " + runDir,
				Remedy:  "systemctl start frr, or start pillion-host with --frr-run-dir",
			})
		}
	}
}

func probeSONiC(ctx context.Context, info *hostv1.GetInfoResponse) {
	if !sonic.Present() {
		return
	}
	info.RouterOs = "SONiC with FRR"
	if runs, err := sonic.RunsOSPF(ctx); err != nil {
		info.Findings = append(info.Findings, &hostv1.Finding{
			Problem: fmt.Sprintf("SONiC's Redis cannot be read: %v", err), Remedy: "systemctl status database",
		})
	} else if !runs {
		info.Findings = append(info.Findings, &hostv1.Finding{
			Problem: "SONiC starts ospfd and pimd only with its FRR management framework",
			Remedy:  "sonic-db-cli CONFIG_DB hset 'DEVICE_METADATA|localhost' frr_mgmt_framework_config true, then config save and systemctl restart bgp",
		})
	}
}

func lacksCapability(name string) *hostv1.Finding {
	return &hostv1.Finding{Problem: "pillion-host lacks " + name, Remedy: "run it as root, or give it " + name}
}

func probeOSPF(router *frr.FRR) probe {
	return func(ctx context.Context, info *hostv1.GetInfoResponse) {
		const ability = hostv1.Ability_ABILITY_OSPF
		d, _ := router.Daemon(frr.Ospfd)
		if d == nil {
			grant(info, ability, &hostv1.Finding{
				Problem: "ospfd is not running", Remedy: "set ospfd=yes in /etc/frr/daemons, then systemctl restart frr", Optional: true,
			})
			return
		}
		if !linux.HasCapability(unix.CAP_NET_RAW) {
			grant(info, ability, lacksCapability("CAP_NET_RAW"))
			return
		}
		status, err := d.OSPFStatus(ctx)
		if err != nil {
			grant(info, ability, ospfstate.Unanswered(err))
			return
		}
		if len(status.Instances) == 0 {
			grant(info, ability, &hostv1.Finding{
				Problem: "ospfd has no OSPF instance", Remedy: "configure `router ospf` in vtysh", Optional: true,
			})
			return
		}
		grant(info, ability)
		grant(info, hostv1.Ability_ABILITY_OSPF_RESTART, ospfstate.RestartObstacles(status.Instances, router.HasStateFile())...)
		info.Findings = append(info.Findings, restartCaveats(ctx, router)...)

		if _, on := d.APIAddress(); on {
			grant(info, hostv1.Ability_ABILITY_OSPF_COMPLETE_LSDB)
			return
		}
		grant(info, hostv1.Ability_ABILITY_OSPF_COMPLETE_LSDB, &hostv1.Finding{
			Problem:  "ospfd's API is off, so traffic-engineering LSAs cannot be read; only fspc needs them",
			Remedy:   "add -a to ospfd_options in /etc/frr/daemons, keep TCP port 2607 from outsiders, then restart FRR",
			Optional: true,
		})
	}
}

// restartCaveats returns what can spoil a graceful restart, this router's or a neighbour's, but takes no ability away.
func restartCaveats(ctx context.Context, router *frr.FRR) (caveats []*hostv1.Finding) {
	add := func(problem, remedy string) {
		caveats = append(caveats, &hostv1.Finding{Ability: hostv1.Ability_ABILITY_OSPF_RESTART, Problem: problem, Remedy: remedy, Optional: true})
	}
	file := path.Join("/etc/frr", router.Pathspace(), "frr.conf")
	if lines, err := router.UnsavedHelperLines(ctx); err != nil {
		add(fmt.Sprintf("it is not known whether a reload of FRR would end its help for a neighbour: %v", err), "check that "+file+" can be read")
	} else if len(lines) > 0 {
		add("a reload of FRR would remove helper options that are not saved, and so could end its help for a neighbour",
			"add to "+file+":\n"+strings.Join(lines, "\n"))
	}
	if router.SharesStateFile() {
		add("this release of FRR has one state file for all instances, so an ospfd that starts during another's restart can spoil both",
			"restart one instance at a time, or use FRR 10 or later")
	}
	return caveats
}

func probeRestartCommand(command string) probe {
	return func(_ context.Context, info *hostv1.GetInfoResponse) {
		if command == "" {
			grant(info, hostv1.Ability_ABILITY_RESTART_COMMAND, ospfrestart.NoCommand())
		} else {
			grant(info, hostv1.Ability_ABILITY_RESTART_COMMAND)
		}
	}
}

func probeFIB(_ context.Context, info *hostv1.GetInfoResponse) {
	var obstacles []*hostv1.Finding
	if !linux.HasCapability(unix.CAP_NET_ADMIN) {
		obstacles = append(obstacles, lacksCapability("CAP_NET_ADMIN"))
	}
	if mode, _ := os.ReadFile("/proc/sys/net/ipv4/nexthop_compat_mode"); bytes.HasPrefix(mode, []byte("0")) {
		obstacles = append(obstacles, &hostv1.Finding{
			Problem: "the kernel does not show the next hops of FRR's routes", Remedy: "sysctl -w net.ipv4.nexthop_compat_mode=1",
		})
	}
	grant(info, hostv1.Ability_ABILITY_FIB_RETENTION, obstacles...)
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
