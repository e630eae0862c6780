package testplugin

import (
	"context"
	"io"
	"testing"

	"github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/sdk"
)

// StartIdle runs a second plugin, for tests across plugins. It has the name and model of fspc, and does nothing.
func StartIdle(t testing.TB, dir string, args ...string) *daemontest.Daemon {
	t.Helper()
	return daemontest.Start(t, dir, args, func(ctx context.Context, args []string, logs io.Writer) error {
		return sdk.Run(ctx, sdk.Spec{Name: "fspc", Schema: fspc.Schema, Setup: func(*sdk.Plugin) error { return nil }}, args, logs)
	})
}
