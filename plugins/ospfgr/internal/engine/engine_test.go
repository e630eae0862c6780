package engine

import (
	"slices"
	"testing"

	model "github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/wire/ospf"
)

// The machines' names are published as the YANG values of the same spelling.
func TestEveryNameIsInTheModel(t *testing.T) {
	for _, r := range []restart.Reason{
		restart.Completed, restart.TopologyChanged, restart.TimedOut, restart.Aborted, restart.NotAcknowledged,
		restart.ShutDown, restart.Rebooted, restart.CrashLoop, restart.NotProtected, restart.HostFailure,
	} {
		if encodeLastRestart(&restart.Verdict{Reason: r}).ExitReason == 0 {
			t.Error(r)
		}
	}
	for _, r := range []helper.Reason{
		helper.Malformed, helper.NotFull, helper.ChangesPending, helper.AlreadyExpired, helper.Disabled, helper.RouterNotAllowed,
		helper.ReasonNotAllowed, helper.Restarting, helper.Completed, helper.TimedOut, helper.TopologyChanged,
	} {
		if enum[model.E_PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelperExitReason](string(r)) == 0 {
			t.Error(r)
		}
	}
	for _, p := range []restart.Phase{restart.Preparing, restart.Prepared, restart.Away, restart.Resyncing, restart.Settling} {
		if enum[model.E_PillionOspfgr_Ospfgr_State_Phase](string(p)) == 0 {
			t.Error(p)
		}
	}
	for s := restart.Warning; s <= restart.Blocking; s++ {
		node := encodeFinding(1, restart.Finding{Severity: s, Faults: []restart.Fault{restart.OSPFDaemon, restart.AllDaemons}})
		if node.Severity == 0 || slices.Contains(node.Faults, 0) {
			t.Errorf("%+v", node)
		}
	}
	for help := range helpCodes {
		if enum[model.E_PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelpsThisRouter](string(help)) == 0 {
			t.Error(help)
		}
	}
	for r := ospf.ReasonUnknown; r <= ospf.ReasonSwitchover+1; r++ {
		if known := enum[model.E_PillionOspfgr_RestartReason](r.String()) != 0; known != (r <= ospf.ReasonSwitchover) {
			t.Error(r)
		}
	}
}
