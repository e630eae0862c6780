// Package labtest ties a lab to the life of a test. Call it on the test's goroutine.
// It blocks until the lab has started.
package labtest

import (
	"context"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
)

// Start builds a lab that ends with the test, and prints its logs if the test
// failed. The context ends after limit, which bounds every wait in the test.
func Start(t *testing.T, topology lab.Topology, limit time.Duration) (context.Context, *lab.Lab) {
	t.Helper()
	return own(t, limit, func(ctx context.Context) (*lab.Lab, error) { return lab.Start(ctx, topology) })
}

// Deploy is Start for the files of a deployment, as they are in dir.
func Deploy(t *testing.T, dir string, d lab.Deployment, limit time.Duration) (context.Context, *lab.Lab) {
	t.Helper()
	return own(t, limit, func(ctx context.Context) (*lab.Lab, error) { return d.Deploy(ctx, dir) })
}

func own(t *testing.T, limit time.Duration, start func(context.Context) (*lab.Lab, error)) (context.Context, *lab.Lab) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	l, err := start(ctx)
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
