// Package testplugin runs a plugin for the SDK's own tests, which play the plugin's
// part. Its model has one of everything. [Start] blocks the test's goroutine until the plugin is ready.
package testplugin

import (
	"context"
	"errors"
	"io"
	"sync"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk"
)

// Notes with which a test makes the plugin refuse a configuration, or fail to apply it.
const (
	Refuse = "refuse me"
	Fail   = "fail me"
)

// Widget is the running plugin.
type Widget struct {
	*sdk.Plugin
	*daemontest.Daemon
	Conn *grpc.ClientConn
	GNMI gnmi.GNMIClient

	mu      sync.Mutex
	applied []*model.TestWidget_Widget
}

// Start runs the plugin, with a new directory, until the test ends.
func Start(t testing.TB, args ...string) *Widget { return StartIn(t, daemontest.Dir(t), args...) }

// StartIn runs the plugin with dir for its sockets and state.
func StartIn(t testing.TB, dir string, args ...string) *Widget {
	t.Helper()
	w := new(Widget)
	w.Daemon = daemontest.Start(t, dir, args, w.Run)
	w.Conn = w.Dial(t, "widget")
	w.GNMI = gnmi.NewGNMIClient(w.Conn)
	return w
}

// Run runs the plugin as [sdk.Run] does.
func (w *Widget) Run(ctx context.Context, args []string, logs io.Writer) error {
	return sdk.Run(ctx, sdk.Spec{Name: "widget", Schema: model.Schema, Setup: func(p *sdk.Plugin) error {
		w.Plugin = p
		sdk.OnConfig(p, parse, w.apply)
		return nil
	}}, args, logs)
}

func parse(root *model.Root) (*model.TestWidget_Widget, error) {
	if root.Widget.Config.GetNote() == Refuse {
		return nil, sdk.Invalid("/widget/config/note", "any note but this one is allowed")
	}
	return root.Widget, nil
}

func (w *Widget) apply(_ context.Context, config *model.TestWidget_Widget) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.applied = append(w.applied, config)
	if config.Config.GetNote() == Fail {
		return errors.New("the port is taken")
	}
	return nil
}

// Applied returns each configuration that the plugin was asked to apply.
func (w *Widget) Applied() []*model.TestWidget_Widget {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.applied
}
