package frr

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// A BGPPeer is one of bgpd's, and what its session negotiated.
type BGPPeer struct {
	VRF, Name             string
	Established, ShutDown bool
	Uptime                time.Duration
	// OnLink is set for a peer on one of this router's subnets.
	OnLink bool
	// Families are as in "ipv4Unicast".
	Families []string
	// Restarts says that this router announces graceful restart as one that restarts, and PeerHelps that the peer announces it at all.
	Restarts, PeerHelps bool
	// PeerRestarted is the Restart State bit of the peer's OPEN (RFC 4724 §3).
	PeerRestarted bool
	// RestartTime is how long the peer is asked to keep this router's routes.
	RestartTime time.Duration
	// Synchronised says that End-of-RIB went both ways, for each family.
	Synchronised bool
}

type bgpPeerJSON struct {
	State        string `json:"bgpState"`
	ShutDown     bool   `json:"adminShutDown"`
	Connection   string `json:"bgpConnection"`
	Uptime       int64  `json:"bgpTimerUpMsec"`
	Capabilities struct {
		GracefulRestart string `json:"gracefulRestart"`
		Families        map[string]struct {
			Negotiated bool `json:"advertisedAndReceived"`
		} `json:"multiprotocolExtensions"`
	} `json:"neighborCapabilities"`
	Restart struct {
		Sent      map[string]bool `json:"endOfRibSend"`
		Received  map[string]bool `json:"endOfRibRecv"`
		LocalMode string          `json:"localGrMode"`
		RBit      bool            `json:"rBit"`
		Timers    struct {
			Restart int `json:"configuredRestartTimer"`
		} `json:"timers"`
	} `json:"gracefulRestartInfo"`
}

// BGPPeers asks bgpd.
func (d *Daemon) BGPPeers(ctx context.Context) ([]BGPPeer, error) {
	byVRF, err := showJSON[map[string]map[string]json.RawMessage](ctx, d, "show bgp vrf all neighbors json")
	if err != nil {
		return nil, err
	}
	return parseBGPPeers(byVRF)
}

func parseBGPPeers(byVRF map[string]map[string]json.RawMessage) (peers []BGPPeer, _ error) {
	for vrf, members := range byVRF {
		for name, text := range members {
			if text[0] != '{' {
				continue // The VRF's own name and number stand among its peers.
			}
			var j bgpPeerJSON
			if err := json.Unmarshal(text, &j); err != nil {
				return nil, fmt.Errorf("this FRR's account of the BGP peer %s is not understood: %w", name, err)
			}
			p := BGPPeer{
				VRF: vrf, Name: name, Established: j.State == "Established", ShutDown: j.ShutDown, Uptime: time.Duration(j.Uptime) * time.Millisecond,
				Restarts: strings.HasPrefix(j.Restart.LocalMode, "Restart"), PeerHelps: strings.HasSuffix(strings.ToLower(j.Capabilities.GracefulRestart), "received"),
				PeerRestarted: j.Restart.RBit, RestartTime: time.Duration(j.Restart.Timers.Restart) * time.Second, Synchronised: true,
				OnLink: j.Connection == "sharedNetwork",
			}
			for _, family := range slices.Sorted(maps.Keys(j.Capabilities.Families)) {
				if j.Capabilities.Families[family].Negotiated {
					p.Families, p.Synchronised = append(p.Families, family), p.Synchronised && j.Restart.Sent[family] && j.Restart.Received[family]
				}
			}
			peers = append(peers, p)
		}
	}
	slices.SortFunc(peers, func(a, b BGPPeer) int { return cmp.Or(cmp.Compare(a.VRF, b.VRF), cmp.Compare(a.Name, b.Name)) })
	return peers, nil
}

// BGPConverged reports whether there is a session, and each peer that is not shut down has sent all of its
// routes. One without graceful restart need not send End-of-RIB, so its session only has to be up.
func BGPConverged(peers []BGPPeer) bool {
	return slices.ContainsFunc(peers, func(p BGPPeer) bool { return p.Established }) &&
		!slices.ContainsFunc(peers, func(p BGPPeer) bool { return !p.ShutDown && (!p.Established || p.PeerHelps && !p.Synchronised) })
}
