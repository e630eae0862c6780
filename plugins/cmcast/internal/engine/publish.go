package engine

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/openconfig/ygot/ygot"

	model "github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/internal/mirror"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A publisher turns the engine's reports into gNMI state, health and metrics.
// Only Collect runs outside the engine's goroutine.
type publisher struct {
	plugin   *sdk.Plugin
	nodes    mirror.Map[nodeKey, ygot.GoStruct]
	problems mirror.Map[string, sdk.Problem]
	latest   atomic.Pointer[Report]
}

// A nodeKey names a state container: /cmcast's, a VRF's or a peer's.
type nodeKey struct{ vrf, peer string }

// keys returns those of the lists that enclose it.
func (k nodeKey) keys() []string {
	return slices.DeleteFunc([]string{k.vrf, k.peer}, func(key string) bool { return key == "" })
}

func (p *publisher) publish(r Report) {
	p.latest.Store(&r)
	nodes := map[nodeKey]ygot.GoStruct{{}: &model.PillionCmcast_Cmcast_State{Restarting: &r.Restarting}}
	for _, v := range r.VRFs {
		nodes[nodeKey{vrf: v.Name}] = &model.PillionCmcast_Cmcast_Vrfs_Vrf_State{Flows: new(uint32(v.Flows)), RemotePes: v.RemotePEs, Refused: v.Refused}
	}
	up := 0
	for _, peer := range r.Peers {
		nodes[nodeKey{peer.VRF, peer.Address.String()}] = peerNode(peer)
		if peer.State == bgp.Established {
			up++
		}
	}
	p.nodes.UpdateDeep(nodes,
		func(k nodeKey, state ygot.GoStruct) { p.plugin.Publish(state, k.keys()...) },
		func(k nodeKey) { p.plugin.Withdraw(p.nodes[k], k.keys()...) })
	p.problems.Update(r.Problems, func(_ string, problem sdk.Problem) { p.plugin.ReportProblem(problem) }, p.plugin.ClearProblem)

	summary := "not enabled"
	if role := map[config.Role]string{config.CE: "CE", config.PE: "PE", config.Reflector: "reflector"}[r.Role]; role != "" {
		summary = fmt.Sprintf("%s, %d of %d peers up", role, up, len(r.Peers))
	}
	if r.Restarting {
		summary += ", restarting"
	}
	p.plugin.SetSummary(summary)
}

var sessionStates = [...]model.E_PillionCmcast_SessionState{
	bgp.Idle:        model.PillionCmcast_SessionState_idle,
	bgp.Active:      model.PillionCmcast_SessionState_active,
	bgp.Connect:     model.PillionCmcast_SessionState_connect,
	bgp.OpenSent:    model.PillionCmcast_SessionState_open_sent,
	bgp.OpenConfirm: model.PillionCmcast_SessionState_open_confirm,
	bgp.Established: model.PillionCmcast_SessionState_established,
}

func families(afis []mvpn.AFI) (list []model.E_PillionCmcast_Family) {
	for _, afi := range afis {
		list = append(list, config.ModelFamily(afi))
	}
	return list
}

func peerNode(p PeerReport) ygot.GoStruct {
	s := &model.PillionCmcast_Cmcast_CorePeers_CorePeer_State{
		SessionState: sessionStates[p.State], ActiveFamilies: families(p.Active), MissingFamilies: families(p.Missing),
		PeerRestarting: &p.Restarting, RoutesReceived: new(uint32(p.Received)), RoutesSent: new(uint32(p.Sent)),
		EstablishedCount: &p.Sessions, MalformedUpdates: &p.Malformed,
	}
	if p.LastError != "" {
		s.LastError = &p.LastError
	}
	if p.VRF == "" {
		return s
	}
	return &model.PillionCmcast_Cmcast_Vrfs_Vrf_Peers_Peer_State{
		SessionState: s.SessionState, LastError: s.LastError, ActiveFamilies: s.ActiveFamilies, MissingFamilies: s.MissingFamilies,
		PeerRestarting: s.PeerRestarting, RoutesReceived: s.RoutesReceived, RoutesSent: s.RoutesSent,
		EstablishedCount: s.EstablishedCount, MalformedUpdates: s.MalformedUpdates, PimFamilies: families(p.PIM),
	}
}
