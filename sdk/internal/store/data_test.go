package store

import (
	"errors"
	"testing"

	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk/internal/schema/schematest"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// A plugin may publish its whole tree each time. A backlog is charged for what changed, no more and no less.
func TestABacklogIsBoundedByWhatChanged(t *testing.T) {
	m := tree.Model{Model: schematest.Widget(t)}
	data, root := NewData(m), new(model.Root)
	publish := func(entries int, metric uint32) {
		for i := range uint32(entries) {
			root.GetOrCreateWidget().GetOrCreateRoutes().GetOrCreateRoute("10.0.0.0/8", i).GetOrCreateState().Metric = &metric
		}
		n, err := m.State(nil, root)
		if err != nil {
			t.Fatal(err)
		}
		data.Publish(nil, n)
	}
	publish(1000, 0)
	s, _ := data.Subscribe([]tree.Path{nil})
	for _, step := range []struct {
		entries int
		metric  uint32
		load    int
	}{{1000, 0, 0}, {1, 1, 1}, {1000, 2, 1 + 1 + 3000/nodesPerChange}} {
		if publish(step.entries, step.metric); s.load != step.load {
			t.Errorf("after %+v, the load is %d", step, s.load)
		}
	}
	s.load = MaxBacklog
	publish(1, 3)
	if _, _, err := s.Take(); !errors.Is(err, ErrBehind) || s.backlog != nil {
		t.Errorf("a full backlog gave %v, and holds %d events", err, len(s.backlog))
	}
}
