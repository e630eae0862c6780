// Package config turns /ospfgr/config into the machines' policies. The SDK calls
// Parse for each candidate configuration, outside the engine's goroutine. It never blocks.
package config

import (
	"slices"
	"time"

	model "github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Config is a validated configuration.
type Config struct {
	Restart restart.Config
	Helper  helper.Policy
}

// Parse validates a configuration. A leaf that is not set has its default.
func Parse(root *model.Root) (Config, error) {
	in := root.GetOspfgr().GetConfig()
	c := Config{
		Restart: restart.Config{
			Enabled: in.GetEnabled(), Support: restart.Support(in.GetRestartSupport().String()),
			Interval: time.Duration(in.GetRestartInterval()) * time.Second, Strict: in.GetRestartStrictLsaChecking(),
			NonStop: in.GetNonStop(),
		},
		Helper: helper.Policy{
			Strict: in.GetHelperStrictLsaChecking(), Longest: time.Duration(in.GetHelperLongestInterval()) * time.Second,
		},
	}
	support := restart.Support(in.GetHelperSupport().String())
	for reason := ospf.ReasonUnknown; reason <= ospf.ReasonSwitchover; reason++ {
		supported := support == restart.SupportPlannedAndUnplanned || support == restart.SupportPlanned && reason.Planned()
		listed := slices.ContainsFunc(in.HelperReasons, func(r model.E_PillionOspfgr_RestartReason) bool { return r.String() == reason.String() })
		if supported && (listed || len(in.HelperReasons) == 0) {
			c.Helper.Reasons = append(c.Helper.Reasons, reason)
		}
	}
	for _, text := range in.HelperNever {
		id, err := ospf.ParseID(text)
		if err != nil {
			return c, sdk.Invalid("/ospfgr/config/helper-never", "%v", err)
		}
		c.Helper.Never = append(c.Helper.Never, id)
	}
	return c, nil
}
