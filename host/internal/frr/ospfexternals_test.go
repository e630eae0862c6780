package frr

import (
	"maps"
	"slices"
	"testing"
)

// The fake ospfd refuses every line but the one that is to be entered.
func TestOriginateExternals(t *testing.T) {
	const nssa = " redistribute static\n area 1 nssa no-summary\n"
	for name, c := range map[string]struct {
		version, config, externals string
		entered                    string
		leftOut, flushPending      bool
	}{
		"no NSSA":                  {version: "10.7.1", config: " redistribute static\n", externals: "LS age: 5", entered: "redistribute static"},
		"an NSSA on 10.3":          {version: "10.3", config: nssa, externals: "LS age: 5", entered: "redistribute static"},
		"within an NSSA":           {version: "10.7.1", config: nssa, entered: "no default-metric", flushPending: true},
		"with a default metric":    {version: "10.7.1", config: nssa + " default-metric 9\n", entered: "default-metric 9", flushPending: true},
		"at the border of an NSSA": {version: "10.7.1", config: nssa, externals: "LS age: 3600\nLS age: 5", leftOut: true, flushPending: true},
	} {
		answers := map[string]string{
			"enable": "", "configure terminal": "", "router ospf": "", "exit": "", "end": "",
			"show version": "FRRouting " + c.version, "show running-config": "router ospf\n" + c.config,
			"show event timers": "ospf_asbr_redist_update_timer 00:00:08",
			"show ip ospf vrf default database external self-originate": c.externals,
		}
		if _, err := fakeDaemon(t, answers).OriginateExternals(t.Context()); (err == nil) != (c.entered == "") {
			t.Errorf("%s: with every line refused: %v", name, err)
		}
		allowed := map[string]string{c.entered: ""}
		maps.Copy(allowed, answers)
		d := fakeDaemon(t, allowed)
		if leftOut, err := d.OriginateExternals(t.Context()); err != nil || len(leftOut) > 0 != c.leftOut {
			t.Errorf("%s: left out %v, %v", name, leftOut, err)
		}
		if pending, err := d.ExternalFlushPending(t.Context()); err != nil || pending != c.flushPending {
			t.Errorf("%s: a flush is pending: %t, %v", name, pending, err)
		}
	}
}

func TestDefaultLinesEndWithTheOriginal(t *testing.T) {
	const line = "default-information originate metric-type 1 route-map up"
	if got := defaultLines(line); !slices.Equal(got, []string{"default-information originate route-map up metric-type 2", line}) {
		t.Errorf("%q", got)
	}
}
