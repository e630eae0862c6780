package engine

import (
	"context"
	"reflect"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/config"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/ospf"
)

// optionsRefresh is how soon options that someone changed are put back. A
// reload of the router's configuration removes them, and until then nobody is helped.
const optionsRefresh = 2 * time.Second

// An optionsWriter keeps the daemon's own helper options in line with the
// policy. It has a goroutine of its own, as a slow daemon must not delay the engine.
type optionsWriter struct {
	version ospf.Version
	plugin  *sdk.Plugin
	host    hostv1.OspfRestartServiceClient
	// updates holds the newest value that run has not read.
	updates chan wantedOptions
	// last is the newest of all. It belongs to the engine's goroutine.
	last wantedOptions
}

type wantedOptions struct {
	// run makes a new daemon a change.
	run router.Run
	// writes are made in order. A nil one puts back the daemon's own options.
	writes []*helper.HostOptions
}

func (w *optionsWriter) want(c config.Config, r *router.Router, stop []ospf.ID) {
	switch {
	case r.Daemon != router.Running && r.Daemon != router.Restarting:
		w.set(wantedOptions{})
	case !c.Restart.Enabled:
		w.set(wantedOptions{r.Run, []*helper.HostOptions{nil}})
	case len(stop) > 0:
		// The first write ends their help. The second lets their next restart be judged afresh.
		w.set(wantedOptions{r.Run, []*helper.HostOptions{new(c.Helper.Options(r, stop...)), new(c.Helper.Options(r))}})
	default:
		w.set(wantedOptions{r.Run, []*helper.HostOptions{new(c.Helper.Options(r))}})
	}
}

func (w *optionsWriter) set(wanted wantedOptions) {
	if reflect.DeepEqual(wanted, w.last) {
		return
	}
	w.last = wanted
	select {
	case <-w.updates:
	default:
	}
	w.updates <- wanted
}

func (w *optionsWriter) run(ctx context.Context) error {
	subject := "helper options"
	if w.version != ospf.V2 {
		subject = w.version.String() + " " + subject
	}
	var wanted wantedOptions
	failures := 0
	for pause := optionsRefresh; ; {
		select {
		case <-ctx.Done():
			return nil
		case wanted = <-w.updates:
		case <-time.After(pause):
		}
		err := w.write(ctx, wanted)
		if err == nil {
			failures, pause = 0, optionsRefresh
			w.plugin.ClearProblem(subject)
			continue
		}
		// One failure is most often a daemon that has just ended.
		failures, pause = failures+1, time.Second
		if failures > 1 {
			w.plugin.ReportProblem(sdk.Problem{
				Subject: subject, Detail: "the helper policy cannot be set: " + status.Convert(err).Message(), Remedy: "pillion doctor",
			})
		}
	}
}

func (w *optionsWriter) write(ctx context.Context, wanted wantedOptions) error {
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	for _, options := range wanted.writes {
		request := policyRequest(options)
		request.Version = hostv1.OspfVersion(w.version)
		if _, err := w.host.SetHelperPolicy(ctx, request); err != nil {
			return err
		}
	}
	return nil
}

func policyRequest(o *helper.HostOptions) *hostv1.OspfSetHelperPolicyRequest {
	if o == nil {
		return &hostv1.OspfSetHelperPolicyRequest{}
	}
	p := &hostv1.OspfHelperPolicy{
		Everyone: o.Everyone, PlannedOnly: o.PlannedOnly, StrictLsaChecking: o.Strict, LongestPeriod: durationpb.New(o.Longest),
	}
	for _, id := range o.Routers {
		p.Routers = append(p.Routers, uint32(id))
	}
	return &hostv1.OspfSetHelperPolicyRequest{Policy: p}
}
