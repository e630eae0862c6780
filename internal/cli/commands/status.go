package commands

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// routerStatus is the status that each daemon reports. It is the JSON of "pillion status".
type routerStatus struct {
	Host    hostStatus     `json:"host"`
	Plugins []pluginStatus `json:"plugins"`
}

type health string

const (
	healthy     health = "ok"
	degraded    health = "degraded"
	notRunning  health = "not-running"
	unreachable health = "unreachable"
)

type daemonStatus struct {
	Health   health    `json:"health"`
	Version  string    `json:"version,omitempty"`
	Problems []problem `json:"problems"`

	wanted bool // it is not running, and its stored configuration says enabled
}

type problem struct {
	Subject string `json:"subject,omitempty"`
	Detail  string `json:"detail"`
	Remedy  string `json:"remedy"`
	// Optional is set if common set-ups do without what is missing.
	Optional bool `json:"optional,omitempty"`
}

type hostStatus struct {
	daemonStatus
	RouterOS        string   `json:"router_os,omitempty"`
	RouterOSVersion string   `json:"router_os_version,omitempty"`
	Daemons         []string `json:"daemons,omitempty"`
	Abilities       []string `json:"abilities,omitempty"`
}

type pluginStatus struct {
	Name string `json:"name"`
	daemonStatus
	Enabled       *bool          `json:"enabled,omitempty"`
	Started       time.Time      `json:"started,omitzero"`
	Summary       string         `json:"summary,omitempty"`
	PendingCommit *pendingCommit `json:"pending_commit,omitempty"`
}

type pendingCommit struct {
	ID       string    `json:"id"`
	Deadline time.Time `json:"deadline"`
}

func (d daemonStatus) running() bool { return d.Health == healthy || d.Health == degraded }

func (d *daemonStatus) add(p problem) {
	d.Problems = append(d.Problems, p)
	if !p.Optional {
		d.Health = degraded
	}
}

// failed is the status of a daemon whose call failed.
func failed(name string, err error) daemonStatus {
	d := daemonStatus{Health: unreachable, Problems: []problem{{Detail: cli.Message(err), Remedy: "read the log of pillion-" + name}}}
	if u, ok := errors.AsType[*cli.UnreachableError](err); ok {
		d.Problems[0] = problem{Detail: u.Problem, Remedy: u.Remedy}
		if u.Absent {
			d.Health = notRunning
		}
	} else if status.Code(err) == codes.DeadlineExceeded {
		d.Problems[0] = problem{Detail: fmt.Sprintf("pillion-%s does not answer", name), Remedy: "read its log, and restart it"}
	} else if detail, remedy, ok := strings.Cut(cli.Message(err), ": to allow it, "); ok {
		d.Problems[0] = problem{Detail: detail, Remedy: remedy}
	}
	return d
}

func collectStatus(ctx context.Context, env *cli.Env) (routerStatus, error) {
	probe, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	names, err := env.Plugins(probe)
	if err != nil {
		return routerStatus{}, err
	}
	s := routerStatus{Plugins: make([]pluginStatus, len(names))}
	var wg sync.WaitGroup
	defer wg.Wait()
	for i, name := range names {
		conn, err := env.Dial(name)
		if err != nil {
			return routerStatus{}, err
		}
		wg.Go(func() { s.Plugins[i] = statusOfPlugin(probe, name, pluginv1.NewPluginServiceClient(conn)) })
	}
	wg.Wait()
	for i := range s.Plugins {
		if p := &s.Plugins[i]; p.Health == notRunning && env.StoredEnabled(p.Name) {
			p.wanted, p.Enabled = true, new(true)
			p.Problems[0].Detail += ", but its stored configuration says enabled"
		}
	}

	// The host agent has no TCP port, so a remote operator asks it through a plugin.
	via := endpoint.Host
	for _, p := range s.Plugins {
		if env.Remote != "" && p.running() {
			via = p.Name
		}
	}
	if env.Remote != "" && via == endpoint.Host {
		s.Host.daemonStatus = failed(via, &cli.UnreachableError{Problem: "no plugin answers, and the host agent is reached through one", Remedy: "start a plugin with --listen"})
	} else {
		s.Host = statusOfHost(ctx, env, via)
	}
	return s, nil
}

func statusOfPlugin(ctx context.Context, name string, client pluginv1.PluginServiceClient) pluginStatus {
	resp, err := client.GetStatus(ctx, new(pluginv1.GetStatusRequest))
	if err != nil {
		return pluginStatus{Name: name, daemonStatus: failed(name, err)}
	}
	p := pluginStatus{
		Name: name, daemonStatus: daemonStatus{Health: healthy, Version: resp.GetVersion(), Problems: []problem{}},
		Enabled: resp.Enabled, Started: resp.GetStarted().AsTime(), Summary: resp.GetSummary(),
	}
	if c := resp.GetPendingCommit(); c != nil {
		p.PendingCommit = &pendingCommit{c.GetId(), c.GetDeadline().AsTime()}
	}
	for _, found := range resp.GetProblems() {
		p.add(problem{Subject: found.GetSubject(), Detail: found.GetDetail(), Remedy: found.GetRemedy()})
	}
	return p
}

func statusOfHost(ctx context.Context, env *cli.Env, via string) hostStatus {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var info *hostv1.GetInfoResponse
	conn, err := env.Dial(via)
	if err == nil {
		info, err = hostv1.NewHostServiceClient(conn).GetInfo(ctx, new(hostv1.GetInfoRequest))
	}
	if err != nil {
		return hostStatus{daemonStatus: failed(endpoint.Host, err)}
	}
	h := hostStatus{
		daemonStatus: daemonStatus{Health: healthy, Version: info.GetAgentVersion(), Problems: []problem{}},
		RouterOS:     info.GetRouterOs(), RouterOSVersion: info.GetRouterOsVersion(), Daemons: info.GetDaemons(),
	}
	for _, ability := range info.GetAbilities() {
		h.Abilities = append(h.Abilities, abilityName(ability))
	}
	for _, f := range info.GetFindings() {
		h.add(problem{abilityName(f.GetAbility()), f.GetProblem(), f.GetRemedy(), f.GetOptional()})
	}
	return h
}

func abilityName(a hostv1.Ability) string {
	if a == hostv1.Ability_ABILITY_UNSPECIFIED {
		return ""
	}
	return strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(a.String(), "ABILITY_")), "_", "-")
}

func statusCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Show the host, its abilities and each plugin's health",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := collectStatus(cmd.Context(), env)
			if err != nil {
				return err
			}
			if env.JSON {
				err = cli.PrintJSON(cmd.OutOrStdout(), s)
			} else {
				err = s.print(cmd.OutOrStdout())
			}
			if err == nil && !s.Host.running() && !slices.ContainsFunc(s.Plugins, pluginStatus.running) {
				return cli.Exit(cli.ExitUnreachable)
			}
			return err
		},
	}
}

func (s routerStatus) print(w io.Writer) error {
	host := cli.NewTable(w).Row("Host agent", strings.TrimSuffix(string(s.Host.Health)+", "+s.Host.Version, ", "))
	if s.Host.running() {
		host.Row("Router OS", cmp.Or(strings.TrimSpace(s.Host.RouterOS+" "+s.Host.RouterOSVersion), "none found"))
		host.Row("Daemons", cmp.Or(strings.Join(s.Host.Daemons, " "), "none"))
		host.Row("Abilities", cmp.Or(strings.Join(s.Host.Abilities, " "), "none"))
	}
	plugins := cli.NewTable(w, "PLUGIN", "HEALTH", "ENABLED", "UP", "VERSION", "SUMMARY")
	for _, p := range s.Plugins {
		enabled, up := "-", "-"
		if p.Enabled != nil {
			enabled = fmt.Sprint(*p.Enabled)
		}
		if p.running() {
			up = max(time.Since(p.Started), 0).Round(time.Second).String()
		}
		plugins.Row(p.Name, p.Health, enabled, up, cli.OrDash(p.Version), p.Summary)
	}
	if err := errors.Join(host.Row("").Flush(), plugins.Flush()); err != nil {
		return err
	}

	// Keep to one screen; "pillion doctor" shows them all.
	const shown = 6
	failures := slices.DeleteFunc(s.checks(), func(c check) bool { return c.Result != fail })
	if len(failures) == 0 {
		return nil
	}
	problems := cli.NewTable(w).Row("")
	for _, c := range failures[:min(len(failures), shown)] {
		problems.Row(c.Subject + ": " + c.Detail)
	}
	return problems.Row(count(len(failures), "problem") + "; 'pillion doctor' says what to type.").Flush()
}
