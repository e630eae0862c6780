package commands

import (
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/terminal"
)

const stateDirHelp = "the daemons' state `directory`, if it is not " + endpoint.StateDir

type result string

const (
	pass result = "ok"
	note result = "note" // missing, but perhaps not wanted
	fail result = "fail"
)

// check is one line of the output of "pillion doctor".
type check struct {
	Result  result `json:"result"`
	Subject string `json:"subject"`
	Detail  string `json:"detail"`
	Remedy  string `json:"remedy,omitempty"`
}

func doctorCommand(env *cli.Env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check FRR, the kernel and permissions, and say what to type",
		Long: `Check FRR, the kernel and permissions, and say what to type to fix each fault.
It changes nothing, and exits 1 if a check fails. With --remote it has only what
the daemons report.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := collectStatus(cmd.Context(), env)
			if err != nil {
				return err
			}
			checks := s.checks()
			if env.Remote == "" {
				root := os.DirFS("/")
				if !s.Host.running() {
					checks = append(checks, checkFRR(root))
				}
				checks = slices.Concat(checks, checkKernel(root), checkPermissions(env.RunDir, cmp.Or(env.StateDir, endpoint.StateDir)))
			}
			ok := !slices.ContainsFunc(checks, func(c check) bool { return c.Result == fail })
			if env.JSON {
				err = cli.PrintJSON(cmd.OutOrStdout(), struct {
					OK     bool    `json:"ok"`
					Checks []check `json:"checks"`
				}{ok, checks})
			} else {
				err = printChecks(cmd.OutOrStdout(), checks)
			}
			if err == nil && !ok {
				return cli.Exit(cli.ExitFailed)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&env.StateDir, "state-dir", "", stateDirHelp)
	return cmd
}

// checks returns what the daemons report.
func (s routerStatus) checks() (checks []check) {
	add := func(name string, d daemonStatus) {
		if d.running() {
			checks = append(checks, check{pass, name, "pillion-" + name + " " + d.Version + " answers", ""})
		}
		if d.running() && s.Host.running() && d.Version != s.Host.Version {
			checks = append(checks, check{note, name, "its version is not the host agent's", "after an upgrade, restart every daemon"})
		}
		for _, p := range d.Problems {
			c := check{fail, name, strings.TrimPrefix(p.Subject+": "+p.Detail, ": "), p.Remedy}
			// Few routers run every plugin.
			if p.Optional || d.Health == notRunning && name != endpoint.Host && !d.wanted {
				c.Result = note
			}
			checks = append(checks, c)
		}
	}
	add(endpoint.Host, s.Host.daemonStatus)
	if s.Host.RouterOS != "" {
		checks = append(checks, check{pass, "router", fmt.Sprintf("%s %s, running %s", s.Host.RouterOS, s.Host.RouterOSVersion,
			cmp.Or(strings.Join(s.Host.Daemons, " "), "nothing")), ""})
	}
	for _, p := range s.Plugins {
		add(p.Name, p.daemonStatus)
		if c := p.PendingCommit; c != nil {
			detail := fmt.Sprintf("commit %s is undone at %s, unless it is confirmed", c.ID, c.Deadline.Local().Format(time.DateTime))
			checks = append(checks, check{note, p.Name, detail, "pillion config confirm " + terminal.Word(c.ID)})
		}
	}
	return checks
}

// checkFRR is what can be said of FRR without the host agent.
func checkFRR(root fs.FS) check {
	found := func(patterns ...string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool {
			matches, _ := fs.Glob(root, pattern)
			return len(matches) > 0
		})
	}
	switch {
	case found("run/frr/zebra.vty", "run/frr/*/zebra.vty"):
		return check{note, "router", "FRR has sockets in /run/frr; its configuration is checked once pillion-host runs", ""}
	case found("usr/lib/frr/zebra", "usr/libexec/frr/zebra"):
		return check{fail, "router", "FRR is installed, but none of its sockets can be seen in /run/frr", "sudo systemctl start frr"}
	}
	return check{fail, "router", "FRR is not installed", "sudo apt-get install frr"}
}

func checkKernel(root fs.FS) []check {
	sysctl := func(name string) string {
		value, _ := fs.ReadFile(root, "proc/sys/"+strings.ReplaceAll(name, ".", "/"))
		return strings.TrimSpace(string(value))
	}
	release := sysctl("kernel.osrelease")
	checks := []check{{pass, "kernel", "Linux " + release, ""}, {pass, "kernel", "IPv4 forwarding is on", ""}}
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err == nil && slices.Compare([]int{major, minor}, []int{5, 3}) < 0 {
		checks[0] = check{fail, "kernel", "Linux " + release + " has no pidfd, by which a daemon's death is seen", "boot Linux 5.3 or later"}
	}
	// Only a note: this may be a path computation server, or the router may be in another network namespace.
	if sysctl("net.ipv4.ip_forward") != "1" {
		checks[1] = check{note, "kernel", "IPv4 forwarding is off", "sudo sysctl -w net.ipv4.ip_forward=1"}
	}
	return checks
}

func checkPermissions(runDir, stateDir string) (checks []check) {
	for _, dir := range []string{runDir, stateDir} {
		info, err := os.Stat(dir)
		switch {
		case err != nil && !os.IsPermission(err):
			// The daemons make it when they start.
		case err != nil || unix.Access(dir, unix.R_OK|unix.X_OK) != nil:
			checks = append(checks, check{note, "permissions", "you may not look into " + dir, "sudo pillion doctor"})
		case info.Mode().Perm()&0o002 != 0 && info.Mode()&fs.ModeSticky == 0:
			checks = append(checks, check{fail, "permissions", "any user may replace the files in " + dir, "sudo chmod o-w " + terminal.Word(dir)})
		default:
			checks = append(checks, check{pass, "permissions", fmt.Sprintf("%s is mode %04o", dir, info.Mode().Perm()), ""})
		}
	}
	// The plugins may share the directory, or have one each within it.
	shared, _ := fs.Glob(os.DirFS(stateDir), "*.config.json*")
	own, _ := fs.Glob(os.DirFS(stateDir), "*/*.config.json*")
	sharedCommits, _ := fs.Glob(os.DirFS(stateDir), "*.commit.json*")
	ownCommits, _ := fs.Glob(os.DirFS(stateDir), "*/*.commit.json*")
	for _, name := range slices.Concat(shared, own, sharedCommits, ownCommits) {
		path := filepath.Join(stateDir, name)
		if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 {
			checks = append(checks, check{fail, "permissions", path + " may hold keys, and is open to other users", "sudo chmod 600 " + terminal.Word(path)})
		}
	}
	return checks
}

func printChecks(w io.Writer, checks []check) error {
	table, failures := cli.NewTable(w), 0
	for _, c := range checks {
		label := string(c.Result)
		if c.Result == fail {
			label = "FAIL"
			failures++
		}
		table.Row(label, c.Subject, c.Detail)
		for line := range strings.Lines(c.Remedy) {
			table.Row("", "", "-> "+strings.TrimSuffix(line, "\n"))
		}
	}
	if failures == 0 {
		return table.Row("").Row("No problems found.").Flush()
	}
	return table.Row("").Row(count(failures, "problem") + " found.").Flush()
}
