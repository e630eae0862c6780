package engine

import (
	"maps"
	"net/netip"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
)

// A routeTracker is the streamHandler that follows the unicast routes to a peVRF's
// sources and RPs. While it has no stream, the last routes are kept.
type routeTracker struct {
	vrf *peVRF
	// pending holds the addresses to add (true) and remove. It is nil between streams.
	pending map[netip.Addr]bool
	err     error
}

func (t *routeTracker) want(changes map[netip.Addr]bool) {
	if t.pending != nil && len(changes) > 0 {
		maps.Copy(t.pending, changes)
		t.vrf.tracker.wake()
	}
}

func (t *routeTracker) first() *hostv1.RibTrackRequest {
	t.pending = map[netip.Addr]bool{}
	for _, address := range t.vrf.machine.Tracked() {
		t.pending[address] = true
	}
	t.vrf.tracker.wake()
	return &hostv1.RibTrackRequest{Vrf: config.Device(t.vrf.name)}
}

func (t *routeTracker) next(renew bool) *hostv1.RibTrackRequest {
	if renew { // The stream has stayed up for renewInterval.
		t.err = nil
	}
	if len(t.pending) == 0 {
		return nil
	}
	request := &hostv1.RibTrackRequest{}
	for address, add := range t.pending {
		if len(request.Add)+len(request.Remove) == batchSize {
			t.vrf.tracker.wake()
			return request
		}
		delete(t.pending, address)
		if add {
			request.Add = append(request.Add, address.AsSlice())
		} else {
			request.Remove = append(request.Remove, address.AsSlice())
		}
	}
	t.pending = map[netip.Addr]bool{}
	return request
}

func (t *routeTracker) receive(response *hostv1.RibTrackResponse) {
	t.err = nil
	for _, route := range response.GetRoutes() {
		t.vrf.machine.SetRoute(addressOf(route.GetAddress()), unicastRoute(route))
	}
}

func (t *routeTracker) lost(err error) { t.pending, t.err = nil, err }

func unicastRoute(wire *hostv1.RibRoute) (route pe.Route) {
	route.Prefix, _ = netip.ParsePrefix(wire.GetPrefix())
	for _, hop := range wire.GetNextHops() {
		route.NextHops = append(route.NextHops, pe.NextHop{Link: hop.GetLink(), Gateway: addressOf(hop.GetGateway())})
	}
	return route
}
