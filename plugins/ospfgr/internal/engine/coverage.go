package engine

import (
	"context"
	"time"

	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// Surveys are at least surveyEvery apart, and take up one part in surveyShare of the time at most.
	surveyEvery = 5 * time.Second
	surveyShare = 100
	// pausePerRoute makes that share smaller for a large table, which a survey reads if it has changed.
	pausePerRoute = 1500 * time.Microsecond
	// surveyTimeout leaves room for a daemon that does not answer, which the host then names.
	surveyTimeout = 25 * time.Second
)

// keepSurveying keeps the published findings current.
func (e *engine) keepSurveying(ctx context.Context) error {
	for ctx.Err() == nil {
		began := time.Now()
		e.survey(ctx, &hostv1.SurveyRequest{Periodic: true})
		pause := max(surveyEvery, surveyShare*time.Since(began))
		_ = e.do(ctx, func(time.Time) { pause = max(pause, pausePerRoute*time.Duration(e.protocols[ospf.V2].fib.Shadows)) })
		_ = wait.SleepUnless(ctx, pause, e.surveyDue)
	}
	return nil
}

// survey asks the host what a restart would not cover. If ctx ends first, the last survey stands.
func (e *engine) survey(ctx context.Context, request *hostv1.SurveyRequest) {
	if wait.Acquire(ctx, e.surveying) != nil {
		return
	}
	defer func() { <-e.surveying }()
	var coverage restart.Coverage
	var surveyable bool
	if e.do(ctx, func(time.Time) { coverage.Of, surveyable = e.restarts.Surveyable() }) != nil || !surveyable {
		return
	}
	call, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	r, err := hostv1.NewCoverageServiceClient(e.plugin.Host()).Survey(call, request)
	if deadline, limited := ctx.Deadline(); ctx.Err() != nil || limited && !time.Now().Before(deadline) {
		return
	}
	for _, gap := range r.GetGaps() {
		coverage.Findings = append(coverage.Findings, decodeGap(gap))
	}
	for _, gap := range r.GetLoneCrashes() {
		coverage.LoneCrashes = append(coverage.LoneCrashes, decodeGap(gap))
	}
	if err != nil {
		coverage.Findings = restart.Findings{{
			Severity: restart.Doubt, Problem: "the host agent did not survey the router: " + status.Convert(err).Message(),
			Traffic: "any that does not follow OSPF's routes", Faults: []restart.Fault{restart.OSPFDaemon, restart.AllDaemons},
			Remedy: "restart pillion-host, of the same release as pillion-ospfgr",
		}}
	}
	_ = e.do(ctx, func(time.Time) { e.restarts.SetCoverage(coverage) })
}

func decodeGap(gap *hostv1.Gap) restart.Finding {
	f := restart.Finding{Severity: restart.Warning, Problem: gap.GetProblem(), Remedy: gap.GetRemedy(), Traffic: gap.GetTraffic()}
	for _, fault := range gap.GetFaults() {
		f.Severity = restart.Doubt
		if fault == hostv1.Fault_FAULT_OSPF_DAEMON {
			f.Faults = append(f.Faults, restart.OSPFDaemon)
		} else {
			f.Faults = append(f.Faults, restart.AllDaemons)
		}
	}
	return f
}
