package engine

import (
	"context"
	"reflect"
	"sync"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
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
	plugin *sdk.Plugin
	host   hostv1.OspfRestartServiceClient
	wake   chan struct{}

	mu     sync.Mutex
	wanted wantedOptions
}

type wantedOptions struct {
	// run is 0 while there is no daemon to configure.
	run router.Run
	// options is nil to put back the daemon's own.
	options *helper.HostOptions
	// first, if set, leaves out routers whose help is to end. It lasts only
	// until options follow, so that their next restart is judged afresh.
	first *helper.HostOptions
}

func newOptionsWriter(p *sdk.Plugin, host hostv1.OspfRestartServiceClient) *optionsWriter {
	return &optionsWriter{plugin: p, host: host, wake: make(chan struct{}, 1)}
}

func (w *optionsWriter) want(c config, r *router.Router, stop []router.NeighborID) {
	var wanted wantedOptions
	if r.Daemon == router.Running || r.Daemon == router.Restarting {
		wanted.run = r.Run
	}
	if c.restart.Enabled {
		wanted.options = new(c.helper.Options(r))
		if len(stop) > 0 {
			var ids []ospf.ID
			for _, n := range stop {
				ids = append(ids, n.RouterID)
			}
			wanted.first = new(c.helper.Options(r, ids...))
		}
	}
	w.set(wanted)
}

func (w *optionsWriter) forget() { w.set(wantedOptions{}) }

func (w *optionsWriter) set(wanted wantedOptions) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if reflect.DeepEqual(wanted, w.wanted) {
		return
	}
	w.wanted = wanted
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *optionsWriter) run(ctx context.Context) error {
	const subject = "helper options"
	failures := 0
	for pause := optionsRefresh; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-w.wake:
		case <-time.After(pause):
		}
		w.mu.Lock()
		wanted := w.wanted
		w.mu.Unlock()

		err := w.write(ctx, wanted)
		if err == nil {
			failures, pause = 0, optionsRefresh
			w.plugin.ClearProblem(subject)
			continue
		}
		// One failure is most often a daemon that has just ended.
		if failures, pause = failures+1, time.Second; failures > 1 {
			w.plugin.ReportProblem(sdk.Problem{
				Subject: subject, Detail: "the helper policy cannot be set: " + status.Convert(err).Message(), Remedy: "pillion doctor",
			})
		}
	}
}

func (w *optionsWriter) write(ctx context.Context, wanted wantedOptions) error {
	if wanted.run == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	if wanted.first != nil {
		if _, err := w.host.SetHelperPolicy(ctx, policyRequest(wanted.first)); err != nil {
			return err
		}
	}
	_, err := w.host.SetHelperPolicy(ctx, policyRequest(wanted.options))
	return err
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
