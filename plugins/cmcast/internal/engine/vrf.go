package engine

import (
	"net/netip"
	"reflect"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A peVRF is one VRF of a PE, and is the streamHandler for its forwarding table.
type peVRF struct {
	hostState
	engine      *Engine
	name        string
	deviceIndex int
	lease       *durationpb.Duration
	config      pe.Config
	machine     *pe.VRF

	table *stream[hostv1.McastForwardRequest]
	sync  tableSync
	// pending holds the entries that the host has yet to get, and merged is its length when it was last merged.
	pending         []pe.Entry
	merged          int
	portsDue        bool
	reportsArrivals bool
	problems        []string

	routes  *routeTracker
	tracker *stream[hostv1.RibTrackRequest]
}

func (e *Engine) reconcileVRFs() {
	wanted := map[string]config.VRF{}
	for _, vrf := range e.config.VRFs {
		if _, exists := e.vrfIndex(vrf.Name); exists && e.config.Role == config.PE {
			wanted[vrf.Name] = vrf
		}
	}
	for name, p := range e.vrfs {
		index, _ := e.vrfIndex(name)
		if _, ok := wanted[name]; !ok || index != p.deviceIndex {
			out := p.machine.Close()
			p.dispatch(out)
			e.core.Apply(out.ToCore)
			p.table.stop(&hostv1.McastForwardRequest{Release: true})
			p.tracker.stop(nil)
			delete(e.vrfs, name)
		}
	}
	ces := map[string][]pe.CE{}
	for _, p := range e.config.Peers {
		ces[p.VRF] = append(ces[p.VRF], pe.CE{Address: p.Session.ID.Address, Link: p.Interface, Families: p.AFIs()})
	}
	for name, vrf := range wanted {
		c := vrf.PE
		p := e.vrfs[name]
		if p == nil {
			p = e.startVRF(name, c)
		}
		c.CEs, c.Replicates = ces[name], p.config.Replicates
		if !reflect.DeepEqual(p.config, c) {
			p.reset(c)
		}
		if p.lease.AsDuration() != e.leaseTime() { // A stream's lease is fixed, and a new stream takes it over.
			p.lease = durationpb.New(e.leaseTime())
			p.table.stop(nil)
			p.detach()
			p.table = startStream(e, e.multicast.Forward, p)
		}
		p.portsDue = true // A link may have come or gone.
		p.table.wake()
	}
	e.importers = newImporterIndex(e.vrfs)
}

func (e *Engine) startVRF(name string, c pe.Config) *peVRF {
	p := &peVRF{engine: e, name: name, machine: pe.New(c)}
	p.deviceIndex, _ = e.vrfIndex(name)
	p.routes = &routeTracker{vrf: p}
	p.tracker = startStream(e, e.ribAPI.Track, p.routes)
	e.vrfs[name] = p
	return p
}

func (p *peVRF) peerID(ce netip.Addr) bgp.PeerID {
	return bgp.PeerID{VRF: config.Device(p.name), Address: ce}
}

// family returns the C-MCAST family of a group.
func (p *peVRF) family(group netip.Addr) bgp.Family {
	return bgp.Family{AFI: mvpn.AFIOf(group), SAFI: p.config.SAFI}
}

// reset gives the machine a configuration, and all received routes again. The stale
// ones go first, as the later of two counts.
func (p *peVRF) reset(c pe.Config) {
	p.config = c
	p.machine.Reset(c)
	for _, staleOnes := range []bool{true, false} {
		for _, peer := range p.engine.peers {
			if !peer.IsCore() && peer.VRF != p.name {
				continue
			}
			for route, stale := range peer.ribIn.All {
				switch change := (bgp.Change{Key: route.Key, New: route.Attrs}); {
				case stale != staleOnes:
				case peer.IsCore():
					p.machine.FromCore(change)
				default:
					p.machine.FromCE(peer.id().Address, peer.local, change)
				}
			}
			p.engine.noteSession(peer)
		}
	}
}

func (e *Engine) flushVRFs(now time.Time) {
	var toCore [][]bgp.Route
	for _, p := range e.vrfs {
		if !p.answered { // It has yet to learn which slots to keep.
			continue
		}
		// A restarted PE does not know which sources had left the shared tree.
		delay := e.config.SwitchDelay
		if e.deferring() || !p.reportsArrivals {
			delay = 0
		}
		p.machine.SetSwitchDelay(delay)
		out := p.machine.Flush(now)
		p.dispatch(out)
		if len(out.ToCore) > 0 {
			toCore = append(toCore, out.ToCore)
		}
	}
	e.advertise(toCore)
}

// dispatch passes on all of out but its routes for the core.
func (p *peVRF) dispatch(out pe.Output) {
	for address, routes := range out.ToCE {
		if peer := p.engine.peers[p.peerID(address)]; peer != nil && !peer.IsCore() {
			peer.ribOut.Apply(routes)
		}
	}
	p.queue(out)
	p.routes.want(out.Track)
}
