//go:build integration

package cmcast

import "testing"

// A short run of `make chaos-cmcast`, with faults that TestChain lacks: a full
// disk, a PE-CE link that drops while a plugin restarts, a netlink overrun, and
// a dead reflector.
func TestChaos(t *testing.T) {
	c, err := NewChaos(t.Context())
	must(t, err)
	defer c.Close()
	for _, seed := range []uint64{76, 31, 15, 101} {
		summary, err := c.Inflict(t.Context(), seed)
		t.Logf("seed %d: %s", seed, summary)
		must(t, err)
	}
}
