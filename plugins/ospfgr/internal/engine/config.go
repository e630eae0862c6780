package engine

import (
	"slices"
	"time"

	"github.com/openconfig/ygot/ygot"

	model "github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/ospf"
)

type config struct {
	restart restart.Config
	helper  helper.Policy
}

var supports = map[model.E_PillionOspfgr_Support]restart.Support{
	model.PillionOspfgr_Support_none:                  restart.SupportNone,
	model.PillionOspfgr_Support_planned:               restart.SupportPlanned,
	model.PillionOspfgr_Support_planned_and_unplanned: restart.SupportPlannedAndUnplanned,
}

func parseConfig(root *model.Root) (config, error) {
	in := root.GetOspfgr().GetConfig()
	c := config{
		restart: restart.Config{
			Enabled: in.GetEnabled(), Support: supports[in.GetRestartSupport()],
			Interval: time.Duration(in.GetRestartInterval()) * time.Second, Strict: in.GetRestartStrictLsaChecking(),
		},
		helper: helper.Policy{
			Strict: in.GetHelperStrictLsaChecking(), Longest: time.Duration(in.GetHelperLongestInterval()) * time.Second,
		},
	}
	support := supports[in.GetHelperSupport()]
	for reason := ospf.ReasonUnknown; reason <= ospf.ReasonSwitchover; reason++ {
		supported := support == restart.SupportPlannedAndUnplanned || support == restart.SupportPlanned && reason.Planned()
		listed := len(in.HelperReasons) == 0 || slices.Contains(in.HelperReasons, enum[model.E_PillionOspfgr_RestartReason](reason.String()))
		if supported && listed {
			c.helper.Reasons = append(c.helper.Reasons, reason)
		}
	}
	for _, text := range in.HelperNever {
		id, err := ospf.ParseID(text)
		if err != nil {
			return c, sdk.Invalid("/ospfgr/config/helper-never", "%v", err)
		}
		c.helper.Never = append(c.helper.Never, id)
	}
	return c, nil
}

// enum returns the value of a YANG enumeration that has a name, or unset if none has.
func enum[E interface {
	~int64
	ygot.GoEnum
}](name string) E {
	for value := E(1); ; value++ {
		switch n, err := ygot.EnumName(value); {
		case err != nil:
			return 0
		case n == name:
			return value
		}
	}
}
