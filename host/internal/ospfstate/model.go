package ospfstate

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// forgetAfter is how long a neighbour stays listed once a running ospfd has lost it.
	forgetAfter = time.Minute
	// abandonAfter is when a restart cannot be going on any more.
	abandonAfter = 31 * time.Minute
	// lastWordsFor is how long after ospfd's end a stand-in may begin.
	lastWordsFor = 10 * time.Second

	neighborDown   = hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_DOWN
	neighborTwoWay = hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_TWO_WAY
	neighborFull   = hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_FULL
	pointToPoint   = hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_POINT_TO_POINT
	virtualLink    = hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_VIRTUAL
)

// A model is the picture of OSPF on this router. It does no I/O.
type model struct {
	version      ospf.Version
	state        hostv1.OspfDaemonState
	stateSince   time.Time
	run          uint64
	lastExit     *hostv1.OspfDaemonExit
	pollErr      error
	hasStateFile bool
	// leaksRouterLSAs is set for an ospf6d that needs postponeRouterLSAs.
	leaksRouterLSAs bool
	// preparesAlone is set for a release that can be prepared without zebra.
	preparesAlone bool
	// flushed is set while ospfd's last word on its router-LSA is a withdrawal.
	flushed bool

	// instances, links and segments outlive a run of ospfd.
	instances map[string]frr.Instance
	links     map[int]string // the VRF, by interface index
	segments  map[segmentID]*segment
	lastSent  map[sourceID]*lastSent
	secrets   [][]byte
	// trailerSequence is the high word of the highest sequence number that ospf6d has sent, or nil.
	trailerSequence *uint32
	// configuration is of the last ospfd that ran normally.
	configuration Configuration

	// relay is nil unless ospfd's packets are diverted. relayErr is why they could not be.
	relay    *relay
	relayErr error

	lsdb         *lsdb
	completeLSDB bool
	// needDump and needConfig are set when the wire alone was not enough.
	needDump, needConfig bool

	// The rest is for a stand-in, for which the agent is kept ready until readyUntil.
	readyUntil time.Time
	fenceErr   error
	census     census
	// lastAnswer is when ospfd last answered a poll.
	lastAnswer time.Time
	hung       bool
	// lastWords is kept for a moment after ospfd's end, and standIn is nil unless one is at work.
	lastWords *Snapshot
	standIn   *StandIn
}

// A Configuration is what a new ospfd must have read before it speaks.
type Configuration struct {
	Lines frr.ConfigLines
	// WithoutOpaque is set if an instance does not take opaque LSAs.
	WithoutOpaque bool
}

type segmentID struct {
	name    string
	address netip.Addr
}

// A segment is an OSPF interface that has, or lately had, neighbours.
type segment struct {
	segmentID
	frr.Interface
	routerID, area ospf.ID
	linkUp         bool
	graceKey       ospf.Key
	grace          ospf.LSA // zero if none
	graceSeen      time.Time
	// sentAlone is set if the last grace-LSA was sent with no ospfd running.
	sentAlone bool
	neighbors map[neighborID]*neighbor
}

type neighborID struct {
	routerID ospf.ID
	address  netip.Addr
}

type neighbor struct {
	frr.Neighbor
	listed    time.Time // by ospfd, last
	heard     time.Time // its last Hello
	hello     []byte    // the body of that
	number    uint64    // its last cryptographic sequence number
	listsUs   bool
	graceAck  ospf.Header // zero if none
	ackedWhen time.Time
	// initialDD is its last bid to be master of a database exchange, or zero.
	initialDD ospf.Description
	// grace is its own grace-LSA, or zero.
	grace     ospf.LSA
	graceSeen time.Time
}

func newModel(v ospf.Version, lsaChanged func(lsaKey)) *model {
	return &model{
		version: v, state: daemonDown, lsdb: newLSDB(v, lsaChanged),
		links: map[int]string{}, segments: map[segmentID]*segment{}, lastSent: map[sourceID]*lastSent{},
	}
}

func (m *model) setState(state hostv1.OspfDaemonState) {
	if state != m.state {
		m.state, m.stateSince = state, time.Now()
	}
}

func (m *model) vrfs() []string {
	if len(m.instances) == 0 {
		return []string{frr.DefaultVRF}
	}
	return slices.Sorted(maps.Keys(m.instances))
}

func (m *model) started(run uint64) {
	m.setState(daemonStarting)
	m.run, m.flushed, m.needDump = run, false, true
}

// ended empties the LSDB, so that it shows what the next ospfd learns.
func (m *model) ended(orderly bool) {
	if m.state == daemonRunning && m.standIn == nil {
		m.lastWords = m.snapshot(time.Now(), m.lsdb)
	}
	m.census, m.hung = census{}, false
	m.setState(daemonDown)
	m.lastExit = &hostv1.OspfDaemonExit{Run: m.run, Orderly: orderly, Flushed: m.flushed}
	m.pollErr, m.completeLSDB = nil, false
	if last := m.relay; last != nil {
		m.relay = newRelay()
		m.relay.prepared, m.relay.nonStop = last.prepared, last.nonStop
	}
	m.lsdb = newLSDB(m.version, m.lsdb.changed)
	for _, last := range m.lastSent {
		last.numbers.helloSent = false
	}
	m.loseNeighbors()
}

func (m *model) loseNeighbors() {
	for _, s := range m.segments {
		for _, n := range s.neighbors {
			n.State, n.Retransmissions, n.Helping = neighborDown, 0, false
		}
	}
}

// learnLinks returns the indexes of the interfaces that are new to OSPF.
func (m *model) learnLinks(status frr.OSPFStatus) (added []int) {
	for _, i := range status.Interfaces {
		if _, known := m.links[i.Index]; !known && i.Index > 0 {
			added = append(added, i.Index)
		}
		m.links[i.Index] = i.VRF
	}
	return added
}

func (m *model) polled(now time.Time, status frr.OSPFStatus) {
	m.pollErr = nil
	m.answered(now)
	switch {
	case len(status.Instances) == 0:
		if m.state == daemonRunning {
			clear(m.segments) // Its instance was removed, so no restart will bring these back.
		}
		m.setState(daemonStarting)
	case status.Restarting:
		m.setState(daemonRestarting)
	default:
		m.setState(daemonRunning)
	}
	if len(status.Instances) > 0 {
		m.instances = status.Instances
	}
	m.loseNeighbors()
	for _, found := range status.Neighbors {
		i, ok := status.Interfaces[found.Interface]
		if !ok {
			continue // It came up between two questions.
		}
		id := segmentID{found.Interface, found.Local}
		s := m.segments[id]
		if s == nil {
			s = &segment{segmentID: id, neighbors: map[neighborID]*neighbor{}}
			m.segments[id] = s
		}
		s.Interface, s.routerID, s.area = i, status.Instances[i.VRF].RouterID, found.Area
		s.graceKey = m.version.GraceKey(s.routerID, uint32(i.Index))
		key := neighborID{found.RouterID, found.Address}
		n := s.neighbors[key]
		if n == nil {
			n, m.needConfig = &neighbor{}, true
			s.neighbors[key] = n
		}
		n.Neighbor, n.listed = found, now
	}
}

// age applies the passing of time, and reads the state of the links.
func (m *model) age(now time.Time, linkUp func(name string) bool) {
	m.lsdb.sweep(now)
	if m.lastWords != nil && now.Sub(m.lastWords.taken) > lastWordsFor {
		m.lastWords = nil
	}
	settled := m.state == daemonRunning && now.Sub(m.stateSince) > forgetAfter
	for id, s := range m.segments {
		s.linkUp = s.Type == virtualLink || linkUp(s.name)
		if now.Sub(s.graceSeen) > abandonAfter {
			s.grace = ospf.LSA{}
		}
		for key, n := range s.neighbors {
			if now.Sub(n.ackedWhen) > abandonAfter {
				n.graceAck = ospf.Header{}
			}
			if held := now.Sub(n.graceSeen); held > abandonAfter || n.grace.Flushed() && held > reusableAfter {
				n.grace = ospf.LSA{}
			}
			if absent := now.Sub(n.listed); absent > abandonAfter || settled && absent > forgetAfter {
				delete(s.neighbors, key)
			}
		}
		if len(s.neighbors) == 0 {
			delete(m.segments, id)
		}
	}
	maps.DeleteFunc(m.lastSent, func(_ sourceID, last *lastSent) bool { return now.Sub(last.heard) > abandonAfter })
}
