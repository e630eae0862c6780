package ospfrestart

import (
	"strconv"
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

func TestLoadingIsDone(t *testing.T) {
	lines := func(texts ...string) frr.ConfigLines {
		l := frr.ConfigLines{}
		for _, text := range texts {
			l[frrconf.Line{Block: "router ospf", Text: text}] = struct{}{}
		}
		return l
	}
	for name, c := range map[string]struct {
		at   func(second int) (_ frr.ConfigLines, opaque bool)
		want int
	}{
		"with the last of the old lines": {want: 2, at: func(second int) (frr.ConfigLines, bool) {
			if second < 2 {
				return lines("a"), true
			}
			return lines("a", "b", "new"), true
		}},
		"with opaque LSAs, after the old lines": {want: 9, at: func(second int) (frr.ConfigLines, bool) {
			return lines("a", "b"), second >= 9
		}},
		"when it rests without one": {want: 7, at: func(second int) (frr.ConfigLines, bool) {
			return lines("a", strconv.Itoa(min(second, 2))), true
		}},
		"at the limit, without opaque LSAs": {want: 15, at: func(int) (frr.ConfigLines, bool) { return lines("a"), false }},
		"at the limit, if it never rests": {want: 15, at: func(second int) (frr.ConfigLines, bool) {
			return lines(strconv.Itoa(second)), true
		}},
	} {
		var l loading
		second := 0
		for ; second < 60; second++ {
			if have, opaque := c.at(second); l.done(time.Unix(1e9+int64(second), 0), have, opaque, lines("a", "b")) {
				break
			}
		}
		if second != c.want {
			t.Errorf("%s: done after %d s, want %d", name, second, c.want)
		}
	}
}
