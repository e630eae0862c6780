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
}

// read adopts and marks the kernel's shadows as each lists them, so that they
// need no list of their own. Unless it fails, reconcile must follow.
func (m *mirror) read(each func(visit func(linux.Route)) error) (tables, error) {
	t := tables{routes: make([]linux.Route, 0, len(m.shadows)*17/16)}
	err := each(func(r linux.Route) {
		_, ours := frr.RouteOwner(r)
		switch copyable := r.Path != (linux.Path{}); {
		case ours && copyable:
			t.routes = append(t.routes, r)
		case ours:
			t.uncopyable++
		case isShadow(r) && copyable:
			s := m.shadows[r.RouteKey]
			s.path, s.installed, s.marks = r.Path, r.Protocol, listed
			m.put(r.RouteKey, s)
		case isShadow(r):
			m.queue(r.RouteKey, r.Protocol, linux.Path{})
		}
	})
	if err != nil {
		for key, s := range m.shadows {
			s.marks &= missed
			m.shadows[key] = s
		}
	}
	return t, err
}

// reconcile starts again from what was read, and gives each shadow the protocol that it should
// have. It reports whether the reading may have missed a prefix, and so is to be repeated.
func (m *mirror) reconcile(now time.Time, t tables) (again bool) {
	for _, r := range t.routes {
		if s, shadowed := m.shadows[r.RouteKey]; shadowed {
			s.marks |= routed
			m.shadows[r.RouteKey] = s
		}
	}
	for key, s := range m.shadows {
		found := s.marks
		s.marks = 0
		switch {
		case found == 0 && key.Is6():
			s.marks, again = missed, true
			m.shadows[key] = s
		case found&listed == 0:
			m.forget(key)
		case found&routed == 0:
			m.install(key, s, s)
			m.routeRemoved(now, key)
		default:
			m.shadows[key] = s
		}
	}
	m.pending = slices.Grow(m.pending, max(len(t.routes)-len(m.shadows), 0))
	for _, r := range t.routes {
		m.set(now, r)
	}
	m.uncopyable = t.uncopyable
	return again
}
