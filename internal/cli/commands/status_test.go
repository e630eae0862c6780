package commands

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/sdk"
)

type fakeHost struct {
	hostv1.UnimplementedHostServiceServer
}

func (fakeHost) GetInfo(context.Context, *hostv1.GetInfoRequest) (*hostv1.GetInfoResponse, error) {
	return &hostv1.GetInfoResponse{
		AgentVersion: "dev", RouterOs: "FRR", RouterOsVersion: "8.4.4", Daemons: []string{"ospfd", "zebra"},
		Abilities: []hostv1.Ability{hostv1.Ability_ABILITY_OSPF, hostv1.Ability_ABILITY_FIB_RETENTION},
		Findings:  []*hostv1.Finding{{Ability: hostv1.Ability_ABILITY_OSPF_COMPLETE_LSDB, Problem: "the API is off", Remedy: "add -a", Optional: true}},
	}, nil
}

func startHost(t *testing.T) *daemontest.Daemon {
	return daemontest.Start(t, daemontest.Dir(t), nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, daemon.Spec{Name: "host", Setup: func(d *daemon.Daemon) error {
			hostv1.RegisterHostServiceServer(d, fakeHost{})
			return nil
		}}, args, logs)
	})
}

func TestStatusAndDoctor(t *testing.T) {
	host := startHost(t)
	w, as := remoteWidget(t, host.Dir)
	sh := local(t, host.Dir)
	sh.says(0, "No problems found.", "doctor", "--state-dir", host.Dir)

	w.SetSummary("1 of 2 peers up")
	w.ReportProblem(sdk.Problem{Subject: "peer 10.0.0.1", Detail: "no answer", Remedy: "ping 10.0.0.1"})
	got := regexp.MustCompile(` +`).ReplaceAllString(regexp.MustCompile(`\b[\dm]+s\b`).ReplaceAllString(sh.run(0, "status"), "9s"), " ")
	if want := `Host agent ok, dev
Router OS FRR 8.4.4
Daemons ospfd zebra
Abilities ospf fib-retention

PLUGIN HEALTH ENABLED UP VERSION SUMMARY
cmcast not-running - - -
fspc not-running - - -
ospfgr not-running - - -
widget degraded false 9s dev 1 of 2 peers up

widget: peer 10.0.0.1: no answer
1 problem; 'pillion doctor' says what to type.
`; got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	for _, sh := range []shell{sh, as("monitor")} {
		sh.says(0, `"router_os":"FRR","router_os_version":"8.4.4","daemons":["ospfd","zebra"],"abilities":["ospf","fib-retention"]}`, "status", "--json")
		sh.says(cli.ExitFailed, "-> ping 10.0.0.1\n", "doctor", "--state-dir", host.Dir)
		sh.says(cli.ExitFailed, `{"result":"note","subject":"host","detail":"ospf-complete-lsdb: the API is off","remedy":"add -a"}`,
			"doctor", "--json", "--state-dir", host.Dir)
	}
	sh.says(0, `pillion_problems{daemon="widget"} 1`, "metrics", "widget")
	sh.says(0, `pillion_enabled{daemon="widget"} 0`, "metrics", "widget")
	sh.run(0, "set", "/widget/config/enabled", "true")
	sh.says(0, `pillion_enabled{daemon="widget"} 1`, "metrics", "widget")

	if err := host.Stop(); err != nil {
		t.Fatal(err)
	}
	sh.says(0, "Host agent  not-running", "status")
	as("monitor").says(0, "host: pillion-host does not answer on ", "status")
	if err := w.Stop(); err != nil {
		t.Fatal(err)
	}
	sh.says(cli.ExitUnreachable, "pillion-host is not running", "status")
}

func TestDoctorsOwnChecks(t *testing.T) {
	machine := func(files ...string) fstest.MapFS {
		root := fstest.MapFS{}
		for _, f := range files {
			name, content, _ := strings.Cut(f, "=")
			root[name] = &fstest.MapFile{Data: []byte(content + "\n")}
		}
		return root
	}
	open := t.TempDir()
	config := filepath.Join(open, "x.config.json")
	if err := errors.Join(os.Chmod(open, 0o777), os.WriteFile(config, nil, 0o600), os.Chmod(config, 0o644)); err != nil {
		t.Fatal(err)
	}
	for want, checks := range map[string][]check{
		"fail sudo apt-get install frr;": {checkFRR(machine())},
		"fail sudo systemctl start frr;": {checkFRR(machine("usr/lib/frr/zebra"))},
		"note ;":                         {checkFRR(machine("usr/lib/frr/zebra", "run/frr/zebra.vty"))},
		"ok ;ok ;":                       checkKernel(machine("proc/sys/kernel/osrelease=5.10.0-8", "proc/sys/net/ipv4/ip_forward=1")),

		"fail boot Linux 5.3 or later;note sudo sysctl -w net.ipv4.ip_forward=1;": checkKernel(machine("proc/sys/kernel/osrelease=4.19.0")),
		"fail sudo chmod o-w " + open + ";fail sudo chmod 600 " + config + ";":    checkPermissions(filepath.Join(open, "absent"), open),
	} {
		got := ""
		for _, c := range checks {
			got += fmt.Sprintf("%s %s;", c.Result, c.Remedy)
		}
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
