package mirror_test

import (
	"slices"
	"testing"

	"github.com/pillion-net/pillion/internal/mirror"
)

// Of four entries one goes, one stays, one changes, and one is an equal value at a new address.
func TestOnlyDifferencesAreCopied(t *testing.T) {
	same := new(2)
	for deep, want := range map[bool][]string{false: {"-gone", "+changed", "+moved"}, true: {"-gone", "+changed"}} {
		m := mirror.Map[string, *int]{"gone": new(1), "same": same, "changed": new(3), "moved": new(4)}
		update := m.Update
		if deep {
			update = m.UpdateDeep
		}
		var got []string
		now := map[string]*int{"same": same, "changed": new(5), "moved": new(4)}
		for range 2 { // The second time has nothing to do.
			update(now, func(k string, _ *int) { got = append(got, "+"+k) }, func(k string) { got = append(got, "-"+k) })
		}
		if slices.Sort(got[1:]); !slices.Equal(got, want) {
			t.Errorf("deep %v: got %q, want %q", deep, got, want)
		}
	}
}
