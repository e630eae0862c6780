package retain

import (
	"cmp"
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
	// installed is the protocol that it has in the kernel.
	installed linux.Protocol
	marks     marks
}

// marks are those of a reading of the tables.
type marks uint8

const (
	listed marks = 1 << iota // the shadow was there
	routed                   // its route was
	missed                   // neither was, the last time; only this one outlasts a reading
)

// daemon returns whose route a shadow of that key stands behind.
func (s shadow) daemon(key linux.RouteKey) frr.Name {
	r := linux.Route{RouteKey: key, Protocol: cmp.Or(s.owner, frr.OSPFRoutes)}
	name, _ := frr.RouteOwner(r)
	return name
}

// sinceLost is how long the shadow has been without its route.
func (s shadow) sinceLost(now time.Time) time.Duration {
	return time.Duration(int32(timestampOf(now)-s.lostAt)) * time.Millisecond
}

// A shadowSet counts the shadows that have no route, so that a tick can tell
// without a walk that none is due. Only put and remove may change a state, an owner or a protocol.
type shadowSet struct {
	shadows map[linux.RouteKey]shadow
	// orphans is by the route's daemon, and has no entry of 0.
	orphans map[frr.Name]int
	swept   int
	hidden  int
}

func newShadowSet() shadowSet {
	return shadowSet{shadows: map[linux.RouteKey]shadow{}, orphans: map[frr.Name]int{}}
}

func (set *shadowSet) put(key linux.RouteKey, s shadow) {
	set.count(key, set.shadows[key], -1)
	set.count(key, s, +1)
	set.shadows[key] = s
}

func (set *shadowSet) remove(key linux.RouteKey) {
	set.count(key, set.shadows[key], -1)
	delete(set.shadows, key)
}

func (set *shadowSet) count(key linux.RouteKey, s shadow, n int) {
	if s.installed == hiddenProtocol {
		set.hidden += n
	}
	switch s.state {
	case orphaned:
		name := s.daemon(key)
		set.orphans[name] += n
		if set.orphans[name] == 0 {
			delete(set.orphans, name)
		}
	case swept:
		set.swept += n
	case routePresent:
	}
}

// missingOther counts the orphans of other protocols than OSPF.
func (set *shadowSet) missingOther() (count int) {
	for name, n := range set.orphans {
		if !name.IsOSPF() {
			count += n
		}
	}
	return count
}
