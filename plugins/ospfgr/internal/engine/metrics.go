package engine

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
)

type metrics struct {
	protected, restarting, shadows, held, helping, heldSessions prometheus.Gauge
	restarts, parts                                             *prometheus.CounterVec
}

func newMetrics(r prometheus.Registerer) metrics {
	factory := promauto.With(r)
	gauge := func(name, help string) prometheus.Gauge {
		return factory.NewGauge(prometheus.GaugeOpts{Name: "pillion_ospfgr_" + name, Help: help})
	}
	return metrics{
		protected:    gauge("protected", "1 if a restart begun now would lose no traffic."),
		restarting:   gauge("restarting", "1 while this router is restarting."),
		shadows:      gauge("shadow_routes", "Routes that have a shadow."),
		held:         gauge("held_routes", "Shadows that forward in place of a missing route."),
		helping:      gauge("helped_neighbors", "Neighbours whose restart this router is helping with."),
		heldSessions: gauge("held_bfd_sessions", "BFD sessions that are kept Up in the BFD daemon's place."),
		restarts: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "pillion_ospfgr_restarts_total", Help: "Restarts of this router that have finished.",
		}, []string{"kind", "exit_reason"}),
		parts: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "pillion_ospfgr_protocol_restarts_total", Help: "Restarts of each version of OSPF that have finished.",
		}, []string{"protocol", "exit_reason"}),
	}
}

func (m metrics) observe(s *stateNode, helping int) {
	flag := map[bool]float64{true: 1}
	m.protected.Set(flag[*s.Protected])
	m.restarting.Set(flag[s.GraceRemaining != nil])
	m.shadows.Set(float64(*s.ShadowRoutes))
	m.held.Set(float64(*s.HeldRoutes))
	m.heldSessions.Set(float64(*s.HeldBfdSessions))
	m.helping.Set(float64(helping))
}

func (m metrics) count(v restart.Verdict) {
	m.restarts.WithLabelValues(string(v.Kind), string(v.Reason)).Inc()
	for _, p := range v.Parts {
		m.parts.WithLabelValues(p.Version.String(), string(p.Reason)).Inc()
	}
}
