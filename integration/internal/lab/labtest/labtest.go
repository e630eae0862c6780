// Package labtest ties a lab to the life of a test.
package labtest

import (
	"context"
	"testing"
	"time"

	"github.com/pillion-net/pillion/integration/internal/lab"
)

// Start builds a lab that ends with the test, and prints its logs if the test
// failed. The context ends after limit, which bounds every wait in the test.
func Start(t *testing.T, topology lab.Topology, limit time.Duration) (context.Context, *lab.Lab) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	l, err := lab.Start(ctx, topology)
	if err != nil {
		t.Fatalf("start the lab: %v", err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + l.Logs(60))
		}
		l.Close()
	})
	return ctx, l
}
