package restartlab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/wait"
)

// Downtime is how long daemons stay away: twice the dead interval.
const Downtime = 8 * time.Second

// A Fault is a way for x's daemons to go away and come back.
type Fault string

// The faults.
const (
	RestartOspfd      Fault = "restart-ospfd"
	RestartFRR        Fault = "restart-frr"
	KillOspfd         Fault = "kill-ospfd"
	KillZebraAndOspfd Fault = "kill-zebra-and-ospfd"
	KillFRR           Fault = "kill-frr"
	KillOspf6d        Fault = "kill-ospf6d"
	KillBfdd          Fault = "kill-bfdd"
	KillBgpd          Fault = "kill-bgpd"
	KillStaticd       Fault = "kill-staticd"
	KillZebra         Fault = "kill-zebra"
	// FreezeOspfd stops ospfd for the downtime, and lets it go on. DumpOspfd then kills it, as at the end of a core dump.
	FreezeOspfd Fault = "freeze-ospfd"
	DumpOspfd   Fault = "freeze-and-kill-ospfd"
)

// Faults lists those of the plain router, NonStopFaults those of one with Options.NonStop, and WholeRouterFaults those of a WholeRouter.
// KillFRR is last, as Pillion expects a crash loop once a daemon has crashed twice.
var (
	Faults            = []Fault{RestartOspfd, RestartFRR, KillOspfd, KillZebraAndOspfd}
	NonStopFaults     = append(slices.Clone(Faults), FreezeOspfd, DumpOspfd)
	WholeRouterFaults = []Fault{RestartFRR, KillOspfd, KillOspf6d, KillBfdd, KillBgpd, KillStaticd, KillZebra, KillFRR}
)

// Planned reports whether an operator causes the fault.
func (f Fault) Planned() bool { return f == RestartOspfd || f == RestartFRR }

// RestartsOSPF reports whether the fault ends a daemon of OSPF, and so has a verdict.
func (f Fault) RestartsOSPF() bool { return f != KillBfdd && f != KillBgpd && f != KillStaticd }

// WriteRestartScript makes x's restart command cause the fault.
func (n *Net) WriteRestartScript(f Fault, downtime time.Duration) error {
	// As watchfrr does, all start again after zebra, since they do not give a new one their routes.
	all := n.X.AllFRR()
	stop, start, signal := slices.Clone(all), all, syscall.SIGKILL
	slices.Reverse(stop)
	var lines []string
	switch f {
	case RestartFRR, KillFRR:
	case FreezeOspfd, DumpOspfd:
		lines = []string{"kill -STOP $(cat /run/frr/ospfd.pid)", fmt.Sprintf("sleep %.1f", downtime.Seconds())}
		if f == FreezeOspfd {
			return n.X.WriteFile(restartScript, strings.Join(append(lines, "kill -CONT $(cat /run/frr/ospfd.pid)"), "\n")+"\n")
		}
		stop, start, downtime = []lab.Daemon{lab.Ospfd}, []lab.Daemon{lab.Ospfd}, time.Second
	case KillZebraAndOspfd:
		stop = []lab.Daemon{lab.Zebra, lab.Ospfd}
	case KillZebra:
		stop = []lab.Daemon{lab.Zebra}
	case RestartOspfd:
		stop = slices.DeleteFunc(stop, func(d lab.Daemon) bool { return !slices.Contains(n.ospfDaemons(), d) })
		start = stop
	case KillOspfd, KillOspf6d, KillBfdd, KillBgpd, KillStaticd:
		stop = []lab.Daemon{strings.TrimPrefix(string(f), "kill-")}
		start = stop
	}
	if f.Planned() {
		signal = syscall.SIGTERM
	}
	end := func(signal syscall.Signal, daemons ...lab.Daemon) string {
		return fmt.Sprintf(`pids=$(for d in %s; do cat /run/frr/$d.pid; done); [ -z "$pids" ] || kill -%d $pids`+"\n"+
			`for pid in $pids; do while [ -d /proc/$pid ]; do sleep 0.05; done; done`, strings.Join(daemons, " "), signal)
	}
	survivors := slices.DeleteFunc(slices.Clone(start), func(d lab.Daemon) bool { return slices.Contains(stop, d) })
	if at := slices.Index(stop, lab.Bgpd); at >= 0 && f.Planned() {
		lines, stop = []string{end(signal, lab.Bgpd)}, slices.Delete(stop, at, at+1) // as the pre-stop hook does
	}
	lines = append(lines, end(signal, stop...), fmt.Sprintf("sleep %.1f", downtime.Seconds()), end(syscall.SIGTERM, survivors...))
	return n.X.WriteFile(restartScript, strings.Join(append(lines, n.X.StartFRRScript(start...)...), "\n")+"\n")
}

// CutSilently has the link between x and r3 lose every packet, and keep its carrier.
func (n *Net) CutSilently(ctx context.Context) error {
	_, err := n.Node("r3").Run(ctx, "nft", "add table inet cut; "+
		"add chain inet cut in { type filter hook prerouting priority 0; }; add rule inet cut in iifname eth1 drop; "+
		"add chain inet cut out { type filter hook postrouting priority 0; }; add rule inet cut out oifname eth1 drop")
	return err
}

// CutDuring causes a fault, and cuts the link while the daemons are away.
func (n *Net) CutDuring(ctx context.Context, f Fault, pillion bool) (Verdict, error) {
	var cutting errgroup.Group
	cutting.Go(func() error { return errors.Join(wait.Sleep(ctx, Downtime/2), n.CutSilently(ctx)) })
	v, err := n.Inflict(ctx, f, Downtime, pillion)
	return v, errors.Join(err, cutting.Wait())
}

// ospfDaemons lists those that have neighbours.
func (n *Net) ospfDaemons() []lab.Daemon {
	return map[Versions][]lab.Daemon{OnlyOSPFv2: {lab.Ospfd}, OnlyOSPFv3: {lab.Ospf6d}, DualStack: {lab.Ospfd, lab.Ospf6d}}[n.options.OSPF]
}

// A Verdict is the JSON output of `pillion ospfgr restart` and `wait`.
type Verdict struct {
	Kind       string  `json:"kind"`
	Method     string  `json:"method"`
	ExitReason string  `json:"exit_reason"`
	Detail     string  `json:"detail"`
	Seconds    float64 `json:"seconds"`
	Retained   int     `json:"routes_retained"`
	Changed    int     `json:"routes_changed"`
	Removed    int     `json:"routes_removed"`
	Added      int     `json:"routes_added"`
}

// Verdict runs `pillion ospfgr restart` or `wait` on x. The exit status must
// agree with the verdict.
func (n *Net) Verdict(ctx context.Context, command string) (v Verdict, _ error) {
	out, err := n.X.Pillion(ctx, "ospfgr", command, "--json")
	if jsonErr := json.Unmarshal([]byte(out), &v); jsonErr != nil {
		return v, cmp.Or(err, jsonErr)
	}
	if (err == nil) != (v.ExitReason == "completed") {
		return v, fmt.Errorf("the verdict is %+v, but the command's error is: %w", v, cmp.Or(err, errors.New("none")))
	}
	return v, nil
}

// Inflict causes a fault, and returns when the daemons are back and, with
// Pillion, when it has given its verdict.
func (n *Net) Inflict(ctx context.Context, f Fault, downtime time.Duration, pillion bool) (Verdict, error) {
	if err := n.WriteRestartScript(f, downtime); err != nil {
		return Verdict{}, err
	}
	if pillion && f.Planned() {
		return n.Verdict(ctx, "restart")
	}
	if n.options.OwnRestart && f.Planned() {
		if err := n.prepareOwnRestart(ctx); err != nil {
			return Verdict{}, err
		}
	}
	if _, err := n.X.Run(ctx, "sh", "-e", restartScript); err != nil || !pillion || !f.RestartsOSPF() {
		return Verdict{}, err
	}
	return n.Verdict(ctx, "wait")
}

// prepareOwnRestart is FRR's step before a planned restart. It does not wait
// for the neighbours' acknowledgments, so the lab does.
func (n *Net) prepareOwnRestart(ctx context.Context) error {
	for _, f := range n.options.families() {
		if _, err := n.X.Vtysh(ctx, "graceful-restart prepare "+f.command+" ospf"); err != nil {
			return err
		}
	}
	return wait.Sleep(ctx, 2*time.Second)
}

// A Result is what a fault cost.
type Result struct {
	// Main and Others are as for Traffic.Stop.
	Main, Others lab.Count
	Verdict      Verdict
}

// Lost is the number of packets lost from all flows.
func (r Result) Lost() int { return r.Main.Lost() + r.Others.Lost() }

// ErrNoRecovery says that traffic was still being lost when the time ran out.
var ErrNoRecovery = errors.New("the traffic does not come back")

// Measure counts the packets lost from before event until the network is at
// rest again. started, if not nil, is given the running traffic first. After a non-stop
// restart that completed, it fails if a neighbour left Full or the LSDBs differ.
func (n *Net) Measure(ctx context.Context, started func(Traffic), event func() (Verdict, error)) (r Result, err error) {
	t, err := n.StartTraffic(ctx)
	if err != nil {
		return r, err
	}
	defer func() { r.Main, r.Others = t.Stop() }()
	if err := t.AwaitDelivery(ctx); err != nil {
		return r, err
	}
	if started != nil {
		started(t)
	}
	var resets int
	if n.options.NonStop {
		if resets, err = n.Resets(ctx); err != nil {
			return r, err
		}
	}
	if r.Verdict, err = event(); err != nil {
		return r, err
	}
	if err := t.AwaitDelivery(ctx); err != nil {
		return r, fmt.Errorf("%w: %w", ErrNoRecovery, err)
	}
	if err := n.AwaitRest(ctx); err != nil {
		return r, err
	}
	if r.Verdict.Method == "non-stop" && r.Verdict.ExitReason == "completed" {
		err = n.checkHidden(ctx, resets)
	}
	return r, errors.Join(err, t.AwaitDelivery(ctx))
}

// Ready converges the network and, if asked, has Pillion protect x.
func (n *Net) Ready(ctx context.Context, pillion bool, settings ...string) error {
	if pillion {
		if err := StartPillion(ctx, n.X, n.options.settings(settings...)...); err != nil {
			return err
		}
	}
	if err := n.Converge(ctx); err != nil {
		return err
	}
	if err := n.AgeBGP(ctx); err != nil || !pillion {
		return err
	}
	return n.AwaitProtection(ctx)
}

// AwaitProtection waits until Pillion says that x is protected, as far as it can be
// with a virtual link, or with an FPM that is not SONiC's.
func (n *Net) AwaitProtection(ctx context.Context) error {
	return lab.Eventually(ctx, func() error {
		report, err := n.X.Pillion(ctx, "ospfgr", "check")
		limited := n.options.Areas == VirtualLink && strings.Contains(report, "virtual link") ||
			strings.Contains(n.FRR.Spec.FRR, "fpm address") && strings.Contains(report, "through the FPM")
		if limited && !strings.Contains(report, "not yet,") && !strings.Contains(report, "blocked,") {
			return nil
		}
		return err
	})
}
