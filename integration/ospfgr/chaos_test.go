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
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed+1), func(t *testing.T) {
			t.Parallel()
			c, err := rl.StartChaos(t.Context(), false, seed == 3)
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close()
			summary, err := c.Inflict(t.Context(), seed+1)
			t.Log(summary)
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}
