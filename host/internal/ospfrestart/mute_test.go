package ospfrestart

import (
	"strconv"
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
)

func TestLoadingIsDone(t *testing.T) {
	lines := func(texts ...string) frr.ConfigLines {
		l := frr.ConfigLines{}
		for _, text := range texts {
			l[[2]string{"router ospf", text}] = struct{}{}
		}
		return l
	}
	for name, c := range map[string]struct {
		at   func(second int) frr.OSPFConfig
		want int
	}{
		"with the last of the old lines": {want: 22, at: func(second int) frr.OSPFConfig {
			if second < 22 {
				return frr.OSPFConfig{HasInstance: second >= 20, Opaque: true, Lines: lines("a")}
			}
			return frr.OSPFConfig{HasInstance: true, Opaque: true, Lines: lines("a", "b", "new")}
		}},
		"when it rests without one": {want: 7, at: func(second int) frr.OSPFConfig {
			return frr.OSPFConfig{HasInstance: true, Opaque: true, Lines: lines("a", strconv.Itoa(min(second, 2)))}
		}},
		"at the limit, without opaque LSAs": {want: 15, at: func(int) frr.OSPFConfig {
			return frr.OSPFConfig{HasInstance: true, Lines: lines("a")}
		}},
		"at the limit, if it never rests": {want: 15, at: func(second int) frr.OSPFConfig {
			return frr.OSPFConfig{HasInstance: true, Opaque: true, Lines: lines(strconv.Itoa(second))}
		}},
	} {
		var l loading
		second := 0
		for second < 60 && !l.done(time.Unix(1e9+int64(second), 0), c.at(second), lines("a", "b")) {
			second++
		}
		if second != c.want {
			t.Errorf("%s: done after %d s, want %d", name, second, c.want)
		}
	}
}
