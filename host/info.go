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
	"github.com/pillion-net/pillion/wire/ospf"
)

// infoService is the HostService. Each probe adds what it finds out about the host, and changes nothing.
type infoService struct {
	hostv1.UnimplementedHostServiceServer
	frr            *frr.FRR
	frrRunDir      string
	restartCommand string
	// nonStop reports whether a plugin keeps the agent ready to stand in.
	nonStop func() bool
}

func (s infoService) GetInfo(ctx context.Context, _ *hostv1.GetInfoRequest) (*hostv1.GetInfoResponse, error) {
	info := &hostv1.GetInfoResponse{AgentVersion: version.String()}
	s.probeFRR(ctx, info)
	probeSONiC(ctx, info)
	s.probeOSPF(ctx, info)
	s.probeOSPFv3(ctx, info)
	info.Findings = append(info.Findings, restartCaveats(ctx, s.frr)...)
	s.probeRestartCommand(info)
	probeFIB(info)
	s.probeMulticast(info)
	return info, nil
}

// addAbility reports an ability, or else the findings that take it away.
func addAbility(info *hostv1.GetInfoResponse, ability hostv1.Ability, obstacles ...*hostv1.Finding) {
	for _, f := range obstacles {
		f.Ability = ability
	}
	info.Findings = append(info.Findings, obstacles...)
	if len(obstacles) == 0 {
		info.Abilities = append(info.Abilities, ability)
	}
}

// addFinding reports a problem that belongs to no one ability.
func addFinding(info *hostv1.GetInfoResponse, problem, remedy string) {
	info.Findings = append(info.Findings, &hostv1.Finding{Problem: problem, Remedy: remedy})
}

func optional(problem, remedy string) *hostv1.Finding {
	return &hostv1.Finding{Problem: problem, Remedy: remedy, Optional: true}
}

// checkCapability returns one finding if the agent lacks a capability, and else none.
func checkCapability(capability uint, name string) []*hostv1.Finding {
	if linux.HasCapability(capability) {
		return nil
	}
	return []*hostv1.Finding{{Problem: "pillion-host lacks " + name, Remedy: "run it as root, or give it " + name}}
}

func (s infoService) probeFRR(ctx context.Context, info *hostv1.GetInfoResponse) {
	for _, name := range s.frr.Names() {
		info.RouterOs, info.Daemons = "FRR", append(info.Daemons, string(name))
		if d, _ := s.frr.Daemon(name); d != nil && info.GetRouterOsVersion() == "" && (name == frr.Ospfd || name == frr.Zebra) {
			info.RouterOsVersion, _ = d.Version(ctx) // A hung daemon shows in the other probes.
		}
	}
	if err := s.frr.Problem(); errors.Is(err, frr.ErrOtherNetwork) {
		addFinding(info, err.Error(), "start pillion-host in FRR's namespace, as with `ip netns exec`")
	} else if err != nil {
		addFinding(info, fmt.Sprintf("FRR cannot be reached: %v", err), "run pillion-host as root, outside any container")
	} else if info.GetRouterOs() == "" {
		addFinding(info, "no FRR daemon answers in "+s.frrRunDir, "systemctl start frr, or start pillion-host with --frr-run-dir")
	}
}

func probeSONiC(ctx context.Context, info *hostv1.GetInfoResponse) {
	if !sonic.Present() {
		return
	}
	info.RouterOs = "SONiC with FRR"
	if runs, err := sonic.RunsOSPF(ctx); err != nil {
		addFinding(info, fmt.Sprintf("SONiC's Redis cannot be read: %v", err), "systemctl status database")
	} else if !runs {
		addFinding(info, "SONiC starts ospfd and pimd only with its FRR management framework",
			"sonic-db-cli CONFIG_DB hset 'DEVICE_METADATA|localhost' frr_mgmt_framework_config true, then config save and systemctl restart bgp")
	}
}

func (s infoService) probeOSPF(ctx context.Context, info *hostv1.GetInfoResponse) {
	const ability = hostv1.Ability_ABILITY_OSPF
	d, _ := s.frr.Daemon(frr.Ospfd)
	if d == nil {
		addAbility(info, ability, optional("ospfd is not running", "set ospfd=yes in /etc/frr/daemons, then systemctl restart frr"))
		return
	}
	if missing := checkCapability(unix.CAP_NET_RAW, "CAP_NET_RAW"); missing != nil {
		addAbility(info, ability, missing...)
		return
	}
	status, err := d.OSPFStatus(ctx)
	if err != nil {
		addAbility(info, ability, ospfstate.Unanswered(ospf.V2, err))
		return
	}
	if len(status.Instances) == 0 {
		addAbility(info, ability, optional("ospfd has no OSPF instance", "configure `router ospf` in vtysh"))
		return
	}
	addAbility(info, ability)
	if s.nonStop() {
		status.Instances = nil // They need no opaque LSAs.
	}
	addAbility(info, hostv1.Ability_ABILITY_OSPF_RESTART, ospfstate.RestartObstacles(ospf.V2, status.Instances, frr.StateFile{FRR: s.frr, Daemon: frr.Ospfd}.Known())...)

	if _, on := d.APIAddress(); on {
		addAbility(info, hostv1.Ability_ABILITY_OSPF_COMPLETE_LSDB)
		return
	}
	addAbility(info, hostv1.Ability_ABILITY_OSPF_COMPLETE_LSDB, optional(
		"ospfd's API is off, so fspc reads TE LSAs from the vty, which shows no SRLGs; nothing else needs the API",
		"only for SRLGs: add -a to ospfd_options in /etc/frr/daemons, keep TCP port 2607 from outsiders, then restart FRR"))
}

// probeOSPFv3 says nothing of a router without it.
func (s infoService) probeOSPFv3(ctx context.Context, info *hostv1.GetInfoResponse) {
	d, _ := s.frr.Daemon(frr.Ospf6d)
	if d == nil {
		return
	}
	const ability = hostv1.Ability_ABILITY_OSPFV3_RESTART
	if status, err := d.OSPFStatus(ctx); err != nil {
		addAbility(info, ability, ospfstate.Unanswered(ospf.V3, err))
	} else if len(status.Instances) > 0 {
		addAbility(info, ability, append(checkCapability(unix.CAP_NET_RAW, "CAP_NET_RAW"),
			ospfstate.RestartObstacles(ospf.V3, status.Instances, frr.StateFile{FRR: s.frr, Daemon: frr.Ospf6d}.Known())...)...)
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

func (s infoService) probeRestartCommand(info *hostv1.GetInfoResponse) {
	if s.restartCommand == "" {
		addAbility(info, hostv1.Ability_ABILITY_RESTART_COMMAND, ospfrestart.NoCommand())
	} else {
		addAbility(info, hostv1.Ability_ABILITY_RESTART_COMMAND)
	}
}

func probeFIB(info *hostv1.GetInfoResponse) {
	obstacles := checkCapability(unix.CAP_NET_ADMIN, "CAP_NET_ADMIN")
	if mode, _ := os.ReadFile("/proc/sys/net/ipv4/nexthop_compat_mode"); bytes.HasPrefix(mode, []byte("0")) {
		obstacles = append(obstacles, &hostv1.Finding{
			Problem: "the kernel does not show the next hops of FRR's routes", Remedy: "sysctl -w net.ipv4.nexthop_compat_mode=1",
		})
	}
	addAbility(info, hostv1.Ability_ABILITY_FIB_RETENTION, obstacles...)
}

func (s infoService) probeMulticast(info *hostv1.GetInfoResponse) {
	var forwarding, diversion []*hostv1.Finding
	if _, err := os.Stat("/proc/net/ip_mr_vif"); err != nil {
		forwarding = append(forwarding, optional("the kernel cannot route multicast; only cmcast needs that",
			"boot a kernel with CONFIG_IP_MROUTE_MULTIPLE_TABLES, such as Debian's"))
	}
	forwarding = append(forwarding, checkCapability(unix.CAP_NET_ADMIN, "CAP_NET_ADMIN")...)
	forwarding = append(forwarding, checkCapability(unix.CAP_NET_RAW, "CAP_NET_RAW")...)
	addAbility(info, hostv1.Ability_ABILITY_MULTICAST_FORWARDING, forwarding...)

	pimd, _ := s.frr.Daemon("pimd")
	pim6d, _ := s.frr.Daemon("pim6d")
	if pimd == nil && pim6d == nil {
		diversion = append(diversion, optional("neither pimd nor pim6d is running; only cmcast on a CE needs them",
			"set pimd=yes in /etc/frr/daemons, then systemctl restart frr"))
	}
	diversion = append(diversion, checkCapability(unix.CAP_NET_ADMIN, "CAP_NET_ADMIN")...)
	addAbility(info, hostv1.Ability_ABILITY_PIM_DIVERSION, diversion...)
}
