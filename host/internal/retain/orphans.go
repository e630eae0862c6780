package retain

import (
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

// orphans are the shadows whose route is gone, and since when. They are kept
// by the route's daemon, so that a tick need not walk those of one that is away.
type orphans map[frr.Name]map[linux.RouteKey]time.Time

func (o orphans) has(daemon frr.Name, key linux.RouteKey) bool {
	_, found := o[daemon][key]
	return found
}

func (o orphans) add(daemon frr.Name, key linux.RouteKey, since time.Time) {
	if o[daemon] == nil {
		o[daemon] = map[linux.RouteKey]time.Time{}
	}
	o[daemon][key] = since
}

// remove drops a daemon with its last orphan, so len(o) is 0 when there are none.
func (o orphans) remove(daemon frr.Name, key linux.RouteKey) {
	if delete(o[daemon], key); len(o[daemon]) == 0 {
		delete(o, daemon)
	}
}

func (o orphans) count() (ospf, other int) {
	for _, routes := range o {
		other += len(routes)
	}
	return len(o[frr.Ospfd]), other - len(o[frr.Ospfd])
}
