package coverage

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/bfd"
)

func TestBFDSessions(t *testing.T) {
	for want, change := range map[string]func(*snapshot, *frr.BFDSession){
		"":               func(_ *snapshot, b *frr.BFDSession) { b.Sent.DesiredMinTX = time.Millisecond }, // The peer's interval rules.
		"is multihop":    func(_ *snapshot, b *frr.BFDSession) { b.Multihop = true },
		"authenticated":  func(_ *snapshot, b *frr.BFDSession) { b.Sent.Authenticated = true },
		"echo mode":      func(_ *snapshot, b *frr.BFDSession) { b.Echo = true },
		"faster timers":  func(_ *snapshot, b *frr.BFDSession) { b.Sent.DetectMult = 2 },
		"cannot be held": func(s *snapshot, _ *frr.BFDSession) { s.bfdProblem = errors.New("no nftables") },
	} {
		t.Run(want, func(t *testing.T) {
			timers := bfd.Control{State: bfd.Up, DetectMult: 3, DesiredMinTX: 100 * time.Millisecond, RequiredMinRX: 100 * time.Millisecond}
			s := newSnapshot(plainConfig, plainConfig, frr.Bfdd)
			s.sessions = []frr.BFDSession{{Peer: netip.MustParseAddr("10.0.0.1"), Sent: timers, Received: timers}, {Multihop: true}}
			change(s, &s.sessions[0])
			wantGap(t, s, want)
		})
	}
}

func TestBGPPeers(t *testing.T) {
	const config = "router bgp 1\n bgp graceful-restart\n bgp graceful-restart preserve-fw-state\n update-delay 60\n"
	for _, c := range []struct {
		want, version, without, with string
		flags                        []string
		change                       func(*frr.BGPPeer)
	}{
		{version: "8.4.4"},
		{version: "10.3", without: " bgp graceful-restart preserve-fw-state\n", flags: []string{"-K"}},
		{version: "10.7.1", without: " update-delay 60\n", flags: []string{"--graceful_restart"}},
		{version: "10.3", change: func(p *frr.BGPPeer) { p.Established, p.Restarts = false, false }},
		{want: "needs the flag -K", version: "10.7.1"},
		{want: "lacks `bgp graceful-restart preserve-fw-state`", version: "10.3", without: " bgp graceful-restart preserve-fw-state\n"},
		{want: "lacks `update-delay`", version: "10.3", without: " update-delay 60\n"},
		{want: "lacks `bgp graceful-restart` for a,", version: "10.3", change: func(p *frr.BGPPeer) { p.Restarts = false }},
		{want: "with a did not negotiate", version: "10.3", change: func(p *frr.BGPPeer) { p.PeerHelps = false }},
		{want: "for less than 30s", version: "10.3", change: func(p *frr.BGPPeer) { p.RestartTime = time.Second }},
		{want: "other families", version: "10.3", change: func(p *frr.BGPPeer) { p.Families = []string{"l2VpnEvpn"} }},
		{want: "link-local next hop", version: "10.7.1", flags: []string{"-K"}, change: func(p *frr.BGPPeer) { p.Name, p.OnLink = "2001:db8::1", true }},
		{want: "has just started", version: "10.3", change: func(p *frr.BGPPeer) { p.PeerRestarted = true }},
		{want: "takes from OSPF", version: "10.3", with: " address-family ipv4 unicast\n  redistribute ospf\n"},
	} {
		t.Run(c.want, func(t *testing.T) {
			lines := plainConfig + strings.Replace(config, c.without, "", 1) + c.with
			s := newSnapshot(lines, lines, frr.Bgpd)
			s.version, s.bgp.flags = c.version, c.flags
			for _, name := range []string{"a", "b"} {
				s.bgp.peers = append(s.bgp.peers, frr.BGPPeer{
					VRF: frr.DefaultVRF, Name: name, Established: true, Restarts: true, PeerHelps: true, RestartTime: time.Minute, Families: []string{"ipv4Unicast"},
				})
			}
			if c.change != nil {
				c.change(&s.bgp.peers[0])
			}
			wantGap(t, s, c.want)
		})
	}
}

func TestLoneCrashesAreNoted(t *testing.T) {
	const static = plainConfig + "ip route 10.9.0.0/16 blackhole"
	for _, c := range []struct{ config, version, want string }{
		{plainConfig, "10.3", ""}, {static, "10.3", "if staticd alone crashes"}, {plainConfig, "8.4.4", "if zebra alone crashes"},
	} {
		s := newSnapshot(c.config, c.config)
		s.version = c.version
		var got string
		for _, note := range s.loneCrashNotes() {
			got, _, _ = strings.Cut(got+note.GetProblem(), ",")
		}
		if got != c.want {
			t.Errorf("%s: want %q, have %v", c.version, c.want, s.loneCrashNotes())
		}
	}
}
