package bgp

import (
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/server"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// A real GoBGP server has neither family, but keeps the session for longer than
// its hold time, and understands how it ends.
func TestSessionWithGoBGP(t *testing.T) {
	t.Parallel()
	const hold = 9 * time.Second
	r := newRig(t, func(c *Config, p *PeerConfig) {
		c.AS, c.HoldTime, p.AS, p.Families = 4200000001, hold, 4200000002, []Family{cmcast4, core4}
	})
	r.peer().RIBOut.Apply([]Route{{joinKey(1), namingAttrs}})

	gobgp := server.NewBgpServer()
	go gobgp.Serve()
	defer gobgp.Stop()
	if err := gobgp.StartBgp(t.Context(), &api.StartBgpRequest{Global: &api.Global{Asn: 4200000002, RouterId: "192.0.2.2", ListenPort: -1}}); err != nil {
		t.Fatal(err)
	}
	if err := gobgp.AddPeer(t.Context(), &api.AddPeerRequest{Peer: &api.Peer{
		Conf:            &api.PeerConf{NeighborAddress: loopback.String(), PeerAsn: 4200000001},
		Transport:       &api.Transport{RemotePort: uint32(r.address().Port())},
		Timers:          &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1}},
		GracefulRestart: &api.GracefulRestart{Enabled: true, RestartTime: 77},
	}}); err != nil {
		t.Fatal(err)
	}
	theirs := func() (state *api.PeerState) {
		if err := gobgp.ListPeer(t.Context(), &api.ListPeerRequest{}, func(p *api.Peer) { state = p.GetState() }); err != nil {
			t.Fatal(err)
		}
		return state
	}

	if s := r.up(); len(s.Families) != 0 || s.HoldTime != hold || !s.as4 || !s.Refresh || s.RestartTime != 77*time.Second {
		t.Errorf("negotiated %+v", s)
	}
	r.logs.Wait(t, "the peer lacks an address family")
	daemontest.Eventually(t, "keepalives for longer than the hold time", func() bool { return theirs().GetMessages().GetReceived().GetKeepalive() >= 5 })
	state := theirs()
	if s := r.status(); s.State != Established || s.Sessions != 1 || state.GetSessionState() != api.PeerState_ESTABLISHED || state.GetMessages().GetReceived().GetUpdate() > 0 {
		t.Errorf("we have %+v, and GoBGP %v", s, state)
	}
	if err := gobgp.ShutdownPeer(t.Context(), &api.ShutdownPeerRequest{Address: loopback.String()}); err != nil {
		t.Fatal(err)
	}
	if r.down().Silent {
		t.Errorf("GoBGP's Cease came as %s", r.status().LastError)
	}
}
