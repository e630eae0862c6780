package ospfstate

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A poller asks one run of ospfd.
type poller struct {
	*Observer
	daemon               *frr.Daemon
	configured, dumped   time.Time
	nextCensus           time.Time
	hasAPI, hasStateFile bool
	// release is FRR's version.
	release string
}

// poll brings the model up to date, and returns the pause until the next poll.
func (p *poller) poll(ctx context.Context) time.Duration {
	if p.release == "" {
		p.release, _ = p.daemon.Version(ctx) // The next question fails too.
	}
	status, err := p.daemon.OSPFStatus(ctx)
	if err == nil && len(status.Instances) > 0 {
		err = p.readRest(ctx, status)
	}
	var incomplete bool
	if err == nil && len(status.Instances) > 0 {
		incomplete, err = p.complete(ctx, status)
	}
	if err != nil {
		// A dying ospfd stops answering a moment before it is seen to end.
		if wait.Sleep(ctx, 500*time.Millisecond) == nil {
			p.update(func(m *model) { m.pollErr = err })
		}
		return steadyPoll
	}

	if !p.hasStateFile {
		p.hasStateFile = frr.StateFile{FRR: p.frr, Daemon: p.daemon.Name}.Known()
	}
	pause := max(steadyPoll, time.Duration(len(status.Neighbors))*pollPerNeighbor)
	p.update(func(m *model) {
		m.hasStateFile, m.leaksRouterLSAs = p.hasStateFile, p.version == ospf.V3 && !frr.AtLeast(p.release, 9, 0)
		m.preparesAlone = p.release != "" && frr.PreparesWithoutZebra(p.release)
		m.polled(time.Now(), status)
		if m.state != daemonRunning || incomplete {
			pause = restartPoll
		}
	})
	if _, ok := status.Instances[frr.DefaultVRF]; ok && !p.hasAPI && p.version == ospf.V2 {
		p.hasAPI = true
		if address, on := p.daemon.APIAddress(); on {
			go p.followAPI(ctx, address)
		}
	}
	return pause
}

// readRest reads the keys and the LSDB, where the wire has not supplied enough.
func (p *poller) readRest(ctx context.Context, status frr.OSPFStatus) error {
	var needConfig, needDump bool
	p.mu.Lock()
	p.drain()
	for _, index := range p.model.learnLinks(status) {
		if err := p.wire.Join(index); err != nil {
			p.log.Debug("cannot join OSPF's multicast groups", "ifindex", index, "error", err)
		}
	}
	if needConfig = time.Since(p.configured) > configPoll || p.model.needConfig && time.Since(p.configured) > dumpPause; needConfig {
		p.model.needConfig = false
	}
	if needDump = p.model.needDump && (status.Restarting || time.Since(p.dumped) > dumpPause); needDump {
		p.model.needDump, p.model.census.current = false, false
	}
	p.mu.Unlock()

	if needConfig {
		config, err := p.daemon.OSPFConfig(ctx)
		if err != nil {
			return err
		}
		p.configured = time.Now()
		p.update(func(m *model) {
			m.setSecrets(config.Secrets)
			if !status.Restarting {
				m.configuration = Configuration{Lines: config.Lines, WithoutOpaque: !frr.AllOpaque(status.Instances)}
			}
		})
	}
	if needDump {
		lsas, err := p.daemon.TopologyLSAs(ctx)
		p.dumped = time.Now()
		p.update(func(m *model) {
			m.needDump = m.needDump || err != nil
			for _, l := range lsas {
				m.installReported(p.dumped, l)
			}
		})
		return err
	}
	return nil
}

// followAPI adds what ospfd's API reports, until this run of ospfd ends.
func (p *poller) followAPI(ctx context.Context, address netip.AddrPort) {
	locked := func(change func(*model)) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if ctx.Err() == nil {
			change(p.model)
			p.wake()
		}
	}
	for pause := time.Second; ; pause = min(2*pause, time.Minute) {
		if state, _, next := p.Daemon(); state != daemonStarting && slices.Contains(next.VRFs, frr.DefaultVRF) {
			err := frr.FollowAPI(ctx, address,
				func(l frr.ScopedLSA) { locked(func(m *model) { m.installReported(time.Now(), l) }) },
				func() { locked(func(m *model) { m.completeLSDB = true }) })
			locked(func(m *model) {
				m.completeLSDB = false
				p.log.Warn("lost ospfd's API", "error", err)
			})
		}
		if wait.Sleep(ctx, pause) != nil {
			return
		}
	}
}
