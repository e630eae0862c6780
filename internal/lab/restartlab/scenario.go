package restartlab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
)

// A Start is when Pillion is started on a router.
type Start string

// Late is after the network has converged, as on the day of installation.
const (
	Never Start = "never"
	Early Start = "early"
	Late  Start = "late"
)

// A Scenario is a router that somebody else might have configured, and a fault.
type Scenario struct {
	Release  Release
	Options  Options
	Features []Feature
	// X and Neighbors say when Pillion starts on each.
	X, Neighbors Start
	// Probe has `check` find out who helps.
	Probe    bool
	Fault    Fault
	Downtime time.Duration
}

// Generate returns the scenario of a seed, for a graceful or a non-stop restart. One in three has a feature that is not covered.
func Generate(seed uint64, nonStop bool) Scenario {
	r := rand.New(rand.NewPCG(seed, 0)) //nolint:gosec // It must repeat.
	s := Scenario{
		Release: pick(r, Releases...), X: pick(r, Early, Late), Neighbors: pick(r, Never, Never, Early, Late),
		Probe: r.IntN(2) == 0, Fault: pick(r, Faults...), Downtime: pick(r, time.Second, Downtime),
		Options: Options{
			Left:  pick(r, PointToPoint, PointToPoint, Unnumbered, Parallel, PointToMultipoint, BroadcastBackup),
			Right: pick(r, BroadcastDR, BroadcastBackup, BroadcastOther, PointToPoint, NBMA),
			Areas: pick(r, OneArea, OneArea, TwoAreas, Stub, NSSA), Auth: pick(r, NoAuth, Password, MD5, KeyChain),
		},
	}
	s.Options.BIRD = s.Options.Left == PointToPoint && s.Options.Areas == OneArea && r.IntN(2) == 0
	if !s.Release.Supports(s.Options) {
		s.Options.Auth = NoAuth
	}

	if s.Options.NonStop = nonStop; nonStop {
		s.Neighbors, s.Fault = Never, pick(r, NonStopFaults...)
	}

	covered, uncovered := 1+r.IntN(5), r.IntN(3)/2
	// The features that bring other daemons' faults come first in every second scenario.
	order, favour := r.Perm(len(Features)), r.IntN(2)
	slices.SortStableFunc(order, func(a, b int) int {
		return favour * (min(len(Features[b].faults), 1) - min(len(Features[a].faults), 1))
	})
	for _, at := range order {
		f, wanted := Features[at], &covered
		if f.Finding != "" {
			wanted = &uncovered
		}
		if *wanted > 0 && !s.hasGroup(f.group) && (f.fits == nil || f.fits(s)) {
			s, *wanted = s.With(f.Name), *wanted-1
			s.Fault = pick(r, append([]Fault{s.Fault}, f.faults...)...)
			// Without a probe, a neighbour that does not help is only unverified.
			s.Probe = s.Probe || f.group == "helper"
		}
	}
	if s.Fault == KillZebraAndOspfd && s.Release == FRR8 && s.Options.OSPF == DualStack {
		s.Fault = KillFRR // To ospf6d that is a crash of zebra alone, which this release cannot be prepared for.
	}
	if s.Fault == FreezeOspfd || s.Fault == DumpOspfd {
		s.Downtime = Downtime // A second is no hang.
	}
	return s
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// With returns the scenario with the features of those names added.
func (s Scenario) With(names ...string) Scenario {
	s.Features = slices.Clone(s.Features)
	for _, name := range names {
		f := Features[slices.IndexFunc(Features, func(f Feature) bool { return f.Name == name })]
		if s.Features = append(s.Features, f); f.vary != nil {
			f.vary(&s)
		}
	}
	return s
}

func (s Scenario) String() string {
	o := s.Options.withDefaults()
	words := []string{"FRR " + string(s.Release), string(o.Left), string(o.Right), string(o.Areas), "auth " + string(o.Auth)}
	if o.BIRD {
		words = append(words, "BIRD")
	}
	if o.NonStop {
		words = append(words, "non-stop")
	}
	for _, f := range s.Features {
		words = append(words, "+"+f.Name)
	}
	words = append(words, "Pillion "+string(s.X), "on the neighbours "+string(s.Neighbors))
	if s.Probe {
		words = append(words, "probe")
	}
	return fmt.Sprintf("%s; %s for %v", strings.Join(words, ", "), s.Fault, s.Downtime)
}

// findings returns words of each thing that `check` must find.
func (s Scenario) findings() (words []string) {
	for _, f := range s.Features {
		if f.Finding != "" {
			words = append(words, f.Finding)
		}
	}
	return words
}

// An Outcome is what a scenario cost.
type Outcome struct {
	// Passed says that `check` did.
	Passed bool
	With   Result
	// Without is the same run with no Pillion anywhere. It is nil unless packets were lost with it.
	Without *Result
	// Logs are the routers', of one run and then the other.
	Logs string
}

func (o Outcome) String() string {
	text := fmt.Sprintf("check passed: %v; lost %d (%s)", o.Passed, o.With.Lost(), o.With.Verdict.ExitReason)
	if o.Without != nil {
		text += fmt.Sprintf(", and %d without Pillion", o.Without.Lost())
	}
	return text
}

// Run plays the scenario, and holds it to the rule: if `check` passed nothing
// is lost, and with Pillion never more than without.
func (s Scenario) Run(ctx context.Context, progress io.Writer) (o Outcome, err error) {
	if s.Options.Root, err = s.Release.Root(ctx, progress); err != nil {
		return o, err
	}
	s.Options.Edit = func(t *lab.Topology) {
		for _, f := range s.Features {
			f.apply(t)
		}
	}
	for _, f := range s.Features {
		s.Options.Flows = slices.Concat(s.Options.Flows, f.flows)
	}
	if o.With, err = s.play(ctx, &o); err != nil || o.With.Lost() == 0 {
		return o, err
	}
	if o.Passed {
		return o, fmt.Errorf("check passed, and %d packets were lost: %+v", o.With.Lost(), o.With)
	}
	s.X, s.Neighbors = Never, Never
	without, err := s.play(ctx, &o)
	if err != nil {
		return o, fmt.Errorf("without Pillion: %w", err)
	}
	o.Without = &without
	if o.With.Lost() > without.Lost()+s.spread(o.With.Verdict) {
		return o, fmt.Errorf("%d packets were lost with Pillion, and %d without", o.With.Lost(), without.Lost())
	}
	return o, nil
}

// spread is by how many packets a run may exceed its control. Where Pillion fell
// back, both are normal restarts, and those differ by whether an LSA happens to
// meet MinLSInterval.
func (s Scenario) spread(v Verdict) int {
	const minLSInterval = 5 // seconds
	if v.ExitReason == "completed" {
		return 0
	}
	return minLSInterval * s.Options.rate()
}

// play builds the network and inflicts the fault. It notes in o what `check` said, and the logs.
func (s Scenario) play(ctx context.Context, o *Outcome) (Result, error) {
	n, err := StartNet(ctx, s.Options)
	if err != nil {
		return Result{}, err
	}
	defer n.Close()
	defer func() { o.Logs += n.Logs(200) + n.lsasOfX(ctx) }()
	if err := s.ready(ctx, n); err != nil {
		return Result{}, err
	}
	pillion := s.X != Never
	// The check is under traffic too, since a probe must lose nothing.
	return n.Measure(ctx, nil, func() (v Verdict, err error) {
		if pillion {
			if o.Passed, err = s.check(ctx, n); err != nil {
				return v, err
			}
		}
		if pillion && s.Probe && slices.Contains(s.findings(), "does not help") && s.Fault.Planned() {
			return n.restartAsTheHookDoes(ctx, s.Fault, s.Downtime)
		}
		return n.Inflict(ctx, s.Fault, s.Downtime, pillion)
	})
}

func (s Scenario) ready(ctx context.Context, n *Net) error {
	if err := errors.Join(s.startPillion(ctx, n, Early), n.Converge(ctx)); err != nil {
		return err
	}
	for _, f := range s.Features {
		if f.later == nil {
			continue
		}
		if err := errors.Join(f.later(ctx, n), n.AwaitRest(ctx)); err != nil {
			return err
		}
	}
	return errors.Join(n.AgeBGP(ctx), s.startPillion(ctx, n, Late))
}

func (s Scenario) startPillion(ctx context.Context, n *Net, now Start) (err error) {
	for node, when := range map[string]Start{"x": s.X, "r1": s.Neighbors, "r3": s.Neighbors} {
		if when == now && n.Node(node).Spec.FRR != "" {
			err = errors.Join(err, StartPillion(ctx, n.Node(node), s.Options.settings()...))
		}
	}
	return err
}

// check demands the findings of the features, and no others: a check that
// never passed would keep the rule too.
func (s Scenario) check(ctx context.Context, n *Net) (passed bool, _ error) {
	var report string
	run := func(flags ...string) error {
		out, err := n.X.Pillion(ctx, append([]string{"ospfgr", "check"}, flags...)...)
		if report, passed = out, err == nil; strings.Contains(out, "not yet,") || out == "" {
			return errors.Join(errors.New(out), err)
		}
		return nil
	}
	err := lab.Eventually(ctx, func() error { return run() })
	if err == nil && s.Probe {
		err = run("--probe")
	}
	want := s.findings()
	if err == nil && (passed != (len(want) == 0) || slices.ContainsFunc(want, func(words string) bool { return !strings.Contains(report, words) })) {
		err = fmt.Errorf("want the findings %q; check passed: %v, and said:\n%s", want, passed, report)
	}
	return passed, err
}

// restartAsTheHookDoes goes ahead with a planned restart whether or not it could be prepared.
func (n *Net) restartAsTheHookDoes(ctx context.Context, f Fault, downtime time.Duration) (Verdict, error) {
	_, _ = n.X.Pillion(ctx, "ospfgr", "prepare")
	if _, err := n.Inflict(ctx, f, downtime, false); err != nil {
		return Verdict{}, err
	}
	return n.Verdict(ctx, "wait")
}

// lsasOfX lists x's LSAs as x and r3 have them, even once ctx has ended.
func (n *Net) lsasOfX(ctx context.Context) (text string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	for _, node := range []string{"x", "r3"} {
		for _, kind := range []string{"summary", "external"} {
			lsas, _ := n.Node(node).Ask(ctx, lab.Ospfd, "show ip ospf database "+kind+" adv-router "+X)
			text += fmt.Sprintf("--- %s: %s-LSAs of x\n%s", node, kind, lsas)
		}
	}
	return text
}
