package retain

import (
	"slices"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

// tables is what a reading of the kernel's tables found, but for the shadows.
type tables struct {
	routes     []linux.Route
	uncopyable int
	// protocol is that of a shadow, or 0 if there is none.
	protocol linux.Protocol
}

// read adopts and marks the kernel's shadows as each lists them, so that they
// need no list of their own. Unless it fails, reconcile must follow.
func (m *mirror) read(each func(visit func(linux.Route)) error) (tables, error) {
	t := tables{routes: make([]linux.Route, 0, len(m.shadows)*17/16)}
	err := each(func(r linux.Route) {
		_, ours := frr.RouteOwner(r.Protocol)
		switch copyable := r.Path != (linux.Path{}); {
		case ours && copyable:
			t.routes = append(t.routes, r)
		case ours:
			t.uncopyable++
		case isShadow(r) && copyable:
			s := m.shadows[r.RouteKey]
			s.path, s.installed, t.protocol = r.Path, r.Protocol, r.Protocol
			m.shadows[r.RouteKey] = s
		case isShadow(r):
			m.queue(r.RouteKey, r.Protocol, linux.Path{})
		}
	})
	if err != nil {
		for key, s := range m.shadows {
			m.shadows[key] = s.unmarked()
		}
	}
	return t, err
}

// reconcile starts again from what was read, and moves all shadows to the present protocol.
func (m *mirror) reconcile(now time.Time, t tables) {
	for _, r := range t.routes {
		if s, shadowed := m.shadows[r.RouteKey]; shadowed {
			s.routed = true
			m.shadows[r.RouteKey] = s
		}
	}
	for key, s := range m.shadows {
		if s.installed == 0 {
			m.forget(key)
			continue
		}
		if s.installed != m.protocol {
			// zebra would not notice a replacement by a route that it ignores.
			m.queue(key, s.installed, linux.Path{})
			m.queue(key, m.protocol, s.path)
		}
		m.shadows[key] = s.unmarked()
		if !s.routed {
			m.routeRemoved(now, key)
		}
	}
	m.pending = slices.Grow(m.pending, max(len(t.routes)-len(m.shadows), 0))
	for _, r := range t.routes {
		m.set(now, r)
	}
	m.uncopyable = t.uncopyable
}
