package ospfstate

import (
	"fmt"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Before FRR 9, a restarting ospf6d leaks a reference to the router-LSA of each point-to-point
// neighbour for every LSA that it receives after that one. The count has 8 bits, so some
// 120 LSAs later it fails an assertion. The relay therefore has it ask for those router-LSAs last.

// mostLeakingNeighbors is as many as that helps with. ospf6d's own router-LSA leaks
// a reference for each of them, and each brings a few LSAs after the first has brought all.
const mostLeakingNeighbors = 6

// postponeRouterLSAs returns the body of a restarting ospf6d's Link State Request on an interface, without
// those router-LSAs if anything else is yet to come. ospf6d asks again for what it has not received.
func (m *model) postponeRouterLSAs(index int, p ospf.Packet) []byte {
	leaking, more := map[ospf.ID]bool{}, false
	for _, s := range m.segments {
		for id := range s.neighbors {
			leaking[id.routerID] = leaking[id.routerID] || s.Type == pointToPoint
			more = more || s.Index == index && m.relay.describing[id.routerID]
		}
	}
	rest := ospf.FilterRequest(p.Body, func(k ospf.Key) bool {
		postponed := k.Type == ospf.TypeRouter && leaking[k.AdvertisingRouter]
		more = more || !postponed && k.AdvertisingRouter != p.RouterID // It goes on asking for its own.
		return !postponed
	})
	if more {
		return rest
	}
	return p.Body
}

// leakObstacle returns why postponeRouterLSAs would not keep the next ospf6d from crashing, or nil.
func (m *model) leakObstacle() *hostv1.Finding {
	if !m.leaksRouterLSAs {
		return nil
	}
	byArea, most := map[ospf.ID]int{}, 0
	for _, s := range m.segments {
		if s.Type == pointToPoint {
			byArea[s.area]++
			most = max(most, byArea[s.area])
		}
	}
	var why string
	switch {
	case most > mostLeakingNeighbors:
		why = fmt.Sprintf("with over %d point-to-point links in an area", mostLeakingNeighbors)
	case most > 0 && m.relayErr != nil:
		why = "on a point-to-point link, unless pillion-host relays its packets: " + m.relayErr.Error()
	default:
		return nil
	}
	return &hostv1.Finding{
		Ability: hostv1.Ability_ABILITY_OSPFV3_RESTART, Remedy: "use FRR 9 or later",
		Problem: "this release's ospf6d may crash in restarting mode " + why,
	}
}
