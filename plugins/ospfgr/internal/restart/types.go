package restart

import (
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Support is a level of support for graceful restart (RFC 3623 §B.1).
type Support string

// The levels of support. The empty one is none too.
const (
	SupportNone                Support = "none"
	SupportPlanned             Support = "planned"
	SupportPlannedAndUnplanned Support = "planned-and-unplanned"
)

// Config is the machine's policy.
type Config struct {
	Enabled  bool
	Support  Support
	Interval time.Duration
	// Strict ends a restart when an LSA changes while the daemon is away.
	Strict bool
	// NonStop has OSPFv2 restart behind a stand-in, where it can.
	NonStop bool
}

// Allows reports whether restarts of a kind are to be graceful.
func (c Config) Allows(k Kind) bool {
	return c.Enabled && (c.Support == SupportPlannedAndUnplanned || c.Support == SupportPlanned && k == Planned)
}

// A Kind is planned or unplanned.
type Kind string

// The kinds of restart.
const (
	Planned   Kind = "planned"
	Unplanned Kind = "unplanned"
)

// A Phase is a stage of a restart.
type Phase string

// The phases, in order. An unplanned restart begins in Away.
const (
	// Preparing: the grace-LSAs are not all acknowledged.
	Preparing Phase = "preparing"
	// Prepared: the daemon may be stopped.
	Prepared Phase = "prepared"
	// Away: no configured daemon runs.
	Away Phase = "away"
	// Resyncing: the new daemon is forming its adjacencies.
	Resyncing Phase = "resyncing"
	// Settling: the exit reason is known, and the daemon's routes are awaited.
	Settling Phase = "settling"
)

// A Reason is why a restart ended, or was not graceful to begin with.
type Reason string

// The first three are the exits of RFC 3623 §2.2.
const (
	Completed       Reason = "completed"
	TopologyChanged Reason = "topology-changed"
	TimedOut        Reason = "timed-out"
	Aborted         Reason = "aborted"
	NotAcknowledged Reason = "not-acknowledged"
	ShutDown        Reason = "shut-down"
	Rebooted        Reason = "rebooted"
	CrashLoop       Reason = "crash-loop"
	NotProtected    Reason = "not-protected"
	HostFailure     Reason = "host-failure"
)

// FIB is the state of the host's retained routes.
type FIB struct {
	Synced  bool
	Problem string
	Shadows int
	// MissingOSPF and MissingOther count the shadows that stand in for a route.
	MissingOSPF, MissingOther int
	// HoldEnd is zero unless a hold is on.
	HoldEnd time.Time
	Outcome Routes
}

// Routes compares the routes after a restart with those before.
type Routes struct {
	Retained int `json:"retained"`
	Changed  int `json:"changed"`
	Removed  int `json:"removed"`
	Added    int `json:"added"`
}

// A Verdict is how a restart went.
type Verdict struct {
	ID      uint64    `json:"id"`
	Kind    Kind      `json:"kind"`
	NonStop bool      `json:"non_stop,omitempty"`
	Started time.Time `json:"started"`
	// Duration runs to the exit from graceful restart.
	Duration time.Duration `json:"duration_ns"`
	Reason   Reason        `json:"reason"`
	Detail   string        `json:"detail"`
	Routes   Routes        `json:"routes"`
	// Findings are those of the check when it began.
	Findings Findings `json:"findings,omitempty"`
	// Parts are those of a Group's verdict, in the order in which they finished.
	Parts []Part `json:"parts,omitempty"`
}

// A Part is how one version of OSPF fared in a restart.
type Part struct {
	Version ospf.Version `json:"version"`
	Reason  Reason       `json:"reason"`
	Detail  string       `json:"detail"`
}

// An Attempt is a graceful restart in progress. Its Verdict fills up as it goes.
type Attempt struct {
	Verdict
	Phase    Phase     `json:"phase"`
	Deadline time.Time `json:"deadline"`
	BootID   string    `json:"boot_id"`
	// Run is the daemon's latest.
	Run      router.Run `json:"run"`
	Baseline Baseline   `json:"baseline"`
	// Resynchronised says that every adjacency came back, whatever the LSAs did later.
	Resynchronised bool `json:"resynchronised,omitempty"`
}

// AwaitsStop reports whether the daemon of a planned restart has yet to stop.
func (a *Attempt) AwaitsStop() bool { return a.Phase == Preparing || a.Phase == Prepared }

// A Record is all that the machine needs to go on after the plugin restarts
// (RFC 3623 §2.1). Its JSON is a stored format.
type Record struct {
	Current *Attempt `json:"current,omitempty"`
	Last    *Verdict `json:"last,omitempty"`
	// Sequence is the highest given to a grace-LSA, or 0.
	Sequence ospf.Sequence `json:"sequence,omitempty"`
	// Crashes has the times of the daemon's recent crashes.
	Crashes []time.Time `json:"crashes,omitempty"`
	// Helpers has what each neighbour did when it was last asked for help.
	Helpers  []HelperRecord `json:"helpers,omitempty"`
	Graceful uint64         `json:"graceful"`
	Fallback uint64         `json:"fallback"`
}

func (r Record) nextID() uint64 { return r.Graceful + r.Fallback + 1 }

// An Action is something for the machine's owner to do, in the order given.
type Action interface{ action() }

type (
	// PrepareDaemon has the daemon send its grace-LSAs and keep its LSAs.
	PrepareDaemon struct {
		Period time.Duration
		// MayFail is set if the daemon may be crashing too. The restart then goes on without this.
		MayFail bool
	}
	// Send sends grace-LSAs in the daemon's name.
	Send []Packet
	// Hold keeps the routes until a time.
	Hold struct {
		Until time.Time
		// Hung keeps them even from a daemon that wakes and withdraws them.
		Hung bool
	}
	// BeginStandIn begins one for a run of the daemon. The owner is then to call SetStandIn before each Step.
	BeginStandIn struct{ Run router.Run }
	// StopStandIn has it step aside if it can, and otherwise reset the adjacencies.
	StopStandIn struct{ Reason string }
	// Release lets go of the retained routes.
	Release struct{ AwaitOtherProtocols bool }
	// Arm has the run after Run begin in restarting mode.
	Arm struct {
		Until       time.Time
		ResyncLimit time.Duration
		Run         router.Run
		// NonStop has that run's flushes withheld, as it is not prepared.
		NonStop bool
	}
	// Disarm undoes Arm.
	Disarm struct{}
	// Save asks for the Record to be stored.
	Save struct{}
	// A Note tells the operator what is happening.
	Note string
	// Finished says that a restart has ended. The owner is to call the
	// Group's Account and Conclude, then store its record.
	Finished struct {
		Verdict
		held bool
	}
)

// A Packet is one grace-LSA to send.
type Packet struct {
	Interface router.InterfaceID
	LSA       ospf.LSA
	// To is a neighbour, or zero for AllSPFRouters.
	To netip.Addr
}

func (PrepareDaemon) action() {}
func (Send) action()          {}
func (Hold) action()          {}
func (BeginStandIn) action()  {}
func (StopStandIn) action()   {}
func (Release) action()       {}
func (Arm) action()           {}
func (Disarm) action()        {}
func (Save) action()          {}
func (Note) action()          {}
func (Finished) action()      {}
