package retain

import (
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

// A shadowState says why a shadow is kept.
type shadowState uint8

const (
	routePresent shadowState = iota // its route is there
	orphaned                        // its route went during a hold
	swept                           // it is to go once a new zebra is past its sweep
)

// A timestamp is a time in milliseconds. It wraps, and so serves for differences of up to 24 days.
type timestamp uint32

var epoch = time.Now()

func timestampOf(t time.Time) timestamp { return timestamp(t.Sub(epoch).Milliseconds()) }

// A shadow takes 16 bytes, and is all that is kept for a route.
type shadow struct {
	path   linux.Path
	lostAt timestamp      // when its route went
	owner  linux.Protocol // of its route; 0 if that is not known
	state  shadowState
	// installed, the protocol that it has in the kernel, and routed are marks
	// of a reading of the tables, and zero outside one.
	installed linux.Protocol
	routed    bool
}

func (s shadow) unmarked() shadow {
	s.installed, s.routed = 0, false
	return s
}

func (s shadow) daemon() frr.Name {
	if name, ok := frr.RouteOwner(s.owner); ok {
		return name
	}
	return frr.Ospfd
}

// sinceLost is how long the shadow has been without its route.
func (s shadow) sinceLost(now time.Time) time.Duration {
	return time.Duration(int32(timestampOf(now)-s.lostAt)) * time.Millisecond
}

// A shadowSet counts the shadows that have no route, so that a tick can tell
// without a walk that none is due. Only put and remove may change a state or an owner.
type shadowSet struct {
	shadows map[linux.RouteKey]shadow
	// orphans is by the route's daemon, and has no entry of 0.
	orphans map[frr.Name]int
	swept   int
}

func newShadowSet() shadowSet {
	return shadowSet{shadows: map[linux.RouteKey]shadow{}, orphans: map[frr.Name]int{}}
}

func (set *shadowSet) put(key linux.RouteKey, s shadow) {
	set.count(set.shadows[key], -1)
	set.count(s, +1)
	set.shadows[key] = s
}

func (set *shadowSet) remove(key linux.RouteKey) {
	set.count(set.shadows[key], -1)
	delete(set.shadows, key)
}

func (set *shadowSet) count(s shadow, n int) {
	switch s.state {
	case orphaned:
		name := s.daemon()
		set.orphans[name] += n
		if set.orphans[name] == 0 {
			delete(set.orphans, name)
		}
	case swept:
		set.swept += n
	case routePresent:
	}
}

// missing counts the orphans.
func (set *shadowSet) missing() (ospf, other int) {
	for _, n := range set.orphans {
		other += n
	}
	return set.orphans[frr.Ospfd], other - set.orphans[frr.Ospfd]
}
