package bfdhold

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/wait"
)

// This file keeps FRR's own daemons from seeing a held session fall. bfdd reports a session
// as Down to all of them whenever one registers it anew, and each that knew it as Up drops that peer.

const (
	// connectWithin is how long a new bgpd's peers get to connect, before the sessions are handed back without them.
	connectWithin = 30 * time.Second
	// linesOutFor is the longest that bgpd is left without its `bfd` lines.
	linesOutFor = 10 * time.Second
	// seenToEndWithin is how long a dying daemon may go on after it has stopped answering.
	seenToEndWithin = 500 * time.Millisecond
)

// daemons is what a guard knows of FRR's.
type daemons struct {
	runs map[frr.Name]uint64
	// outlivedBfdd has the daemons that have yet to forget the sessions of a bfdd that has ended,
	// and outlivedBgpd those that have yet to forget the ones that they shared with a bgpd.
	outlivedBfdd, outlivedBgpd map[frr.Name]uint64
	bgpdStarted                time.Time
	// examinedBgpd is the last run for which connectBGP was started.
	examinedBgpd uint64
}

// follow reads which daemons run, and whether a restart is on. A daemon's end
// counts as one until the Keeper, which may be busy, has judged it.
func (g *guard) follow(ctx context.Context) {
	state, runs := g.keeper.State(), g.frr.Runs()
	ended := func(before map[frr.Name]uint64) (names []frr.Name) {
		for name, run := range before {
			if name.Forwards() && runs[name] != run {
				names = append(names, name)
			}
		}
		return names
	}
	g.sessions.setRestarting(state.Restarting || len(ended(state.Runs)) > 0)
	if state.Hung != "" {
		g.sessions.daemonEnded(time.Now(), state.Hung) // When it wakes, it gives its sessions up for a while.
	}
	for _, name := range ended(g.runs) {
		g.sessions.daemonEnded(time.Now(), name)
		if name == frr.Bfdd {
			g.outlivedBfdd, g.outlivedBgpd = maps.Clone(runs), nil
		} else if name == frr.Bgpd && runs[frr.Bfdd] == g.runs[frr.Bfdd] {
			g.outlivedBgpd = map[frr.Name]uint64{frr.Ospfd: g.runs[frr.Ospfd], frr.Ospf6d: g.runs[frr.Ospf6d]}
		}
	}
	bgpd := runs[frr.Bgpd]
	if bgpd != g.runs[frr.Bgpd] {
		g.bgpdStarted = time.Now()
	}
	g.runs = runs
	g.sessions.bgpConnecting = (state.AwaitsBGP || slices.Contains(ended(state.Runs), frr.Bgpd)) &&
		(bgpd == 0 || time.Since(g.bgpdStarted) < connectWithin)
	if !g.sessions.restarting {
		g.outlivedBfdd, g.outlivedBgpd = nil, nil
	} else if state.Restarting && len(g.sessions.held) > 0 {
		g.forget(ctx, g.outlivedBfdd, func(string) bool { return true })
		g.outlivedBfdd = nil
	}
}

// makeWayForBGP acts on the sessions that are kept Down for bgpd's sake.
func (g *guard) makeWayForBGP(ctx context.Context) {
	sessions := g.sessions.keptDown()
	if len(sessions) == 0 {
		return
	}
	// When bgpd ended, bfdd took the sessions that it shared Down, and told nobody.
	g.forget(ctx, g.outlivedBgpd, onLinksOf(sessions))
	g.outlivedBgpd = nil
	if bgpd, _ := g.frr.Daemon(frr.Bgpd); bgpd != nil && bgpd.Run() != g.examinedBgpd {
		g.examinedBgpd = bgpd.Run()
		held := g.sessions.all()
		g.workers.Go(func() { g.connectBGP(ctx, bgpd, held) })
	}
}

// connectBGP is for a bgpd that does not connect while its session is Down.
func (g *guard) connectBGP(ctx context.Context, bgpd *frr.Daemon, sessions []listed) {
	ctx, cancel := context.WithTimeout(ctx, linesOutFor)
	defer cancel()
	var peers []frr.BGPPeer
	// It lists its peers while it reads its configuration, so they are to stay the same for a poll.
	for last := 0; (last == 0 || last != len(peers)) && wait.Sleep(ctx, restartPoll) == nil; {
		last = len(peers)
		peers, _ = bgpd.BGPPeers(ctx)
	}
	if version, err := bgpd.Version(ctx); err != nil || !frr.BGPAwaitsBFD(version) {
		return
	}
	awaited := func(p frr.BGPPeer) bool {
		return !p.Established && !p.ShutDown && slices.ContainsFunc(sessions, func(l listed) bool { return p.Name == l.Peer.String() || p.Name == l.Interface })
	}
	g.edit(ctx, bgpd, func(editing context.Context) error {
		return bgpd.ConnectWithoutBFD(editing, func() {
			for slices.ContainsFunc(peers, awaited) && wait.Sleep(ctx, restartPoll) == nil {
				peers, _ = bgpd.BGPPeers(ctx)
			}
		})
	})
}

// onLinksOf returns a test for the `interface` blocks of some sessions.
func onLinksOf(sessions []listed) func(block string) bool {
	return func(block string) bool {
		words := strings.Fields(block)
		if len(words) < 2 || words[0] != "interface" {
			return false
		}
		link, err := net.InterfaceByName(words[1])
		return err == nil && slices.ContainsFunc(sessions, func(l listed) bool { return l.index == link.Index })
	}
}

// forget calls frr.Daemon.ForgetBFDState for each of those runs that still lasts.
func (g *guard) forget(ctx context.Context, runs map[frr.Name]uint64, inBlock func(string) bool) {
	for _, name := range []frr.Name{frr.Ospfd, frr.Ospf6d, frr.Bgpd} {
		if d, _ := g.frr.Daemon(name); d != nil && d.Run() == runs[name] {
			g.workers.Go(func() { g.edit(ctx, d, func(ctx context.Context) error { return d.ForgetBFDState(ctx, inBlock) }) })
		}
	}
}

// edit does not give up when ctx ends: half a change of configuration is worse than a late one.
func (g *guard) edit(ctx context.Context, d *frr.Daemon, change func(context.Context) error) {
	err := change(context.WithoutCancel(ctx))
	if err == nil {
		return
	}
	select {
	case <-d.Ended(): // The next run reads the saved lines.
	case <-time.After(seenToEndWithin):
		g.log.Warn("cannot enter the `bfd` lines again; compare the running configuration with the saved one", "daemon", d.Name, "error", err)
	}
}
