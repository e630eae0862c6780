package config

import (
	"testing"

	model "github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/wire/ospf"
)

// helper-reasons narrows helper-support, and cannot widen it.
func TestHelperReasons(t *testing.T) {
	root := &model.Root{}
	in := root.GetOrCreateOspfgr().GetOrCreateConfig()
	in.HelperSupport = model.PillionOspfgr_Support_planned
	in.HelperReasons = []model.E_PillionOspfgr_RestartReason{model.PillionOspfgr_RestartReason_unknown, model.PillionOspfgr_RestartReason_software_upgrade}
	c, err := Parse(root)
	if err != nil || len(c.Helper.Reasons) != 1 || c.Helper.Reasons[0] != ospf.ReasonSoftwareUpgrade {
		t.Errorf("%+v, %v", c.Helper, err)
	}
}

func TestSupport(t *testing.T) {
	for in, want := range map[model.E_PillionOspfgr_Support]restart.Support{
		model.PillionOspfgr_Support_UNSET:                 restart.SupportPlanned,
		model.PillionOspfgr_Support_none:                  restart.SupportNone,
		model.PillionOspfgr_Support_planned_and_unplanned: restart.SupportPlannedAndUnplanned,
	} {
		root := &model.Root{}
		root.GetOrCreateOspfgr().GetOrCreateConfig().RestartSupport = in
		if c, err := Parse(root); err != nil || c.Restart.Support != want {
			t.Errorf("%v gave %q, %v", in, c.Restart.Support, err)
		}
	}
}
