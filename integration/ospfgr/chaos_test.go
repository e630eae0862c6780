//go:build integration

package ospfgr

import (
	"fmt"
	"testing"

	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// A short run of `make chaos`.
func TestChaos(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint(seed+1), func(t *testing.T) {
			t.Parallel()
			r := build(t, rl.Options{})
			c, err := rl.NewChaos(r.ctx, r.Net)
			r.must(err)
			story, err := c.Inflict(r.ctx, seed+1)
			t.Log(story)
			r.must(err)
		})
	}
}
