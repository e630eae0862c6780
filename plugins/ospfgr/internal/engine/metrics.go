package engine

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
)

type metrics struct {
	protected, restarting, shadows, held, helping prometheus.Gauge
	restarts                                      *prometheus.CounterVec
}

func newMetrics(r prometheus.Registerer) metrics {
	factory := promauto.With(r)
	gauge := func(name, help string) prometheus.Gauge {
		return factory.NewGauge(prometheus.GaugeOpts{Name: "pillion_ospfgr_" + name, Help: help})
	}
	return metrics{
		protected:  gauge("protected", "1 if a restart begun now would lose no traffic."),
		restarting: gauge("restarting", "1 while this router is restarting."),
		shadows:    gauge("shadow_routes", "Routes that have a shadow."),
		held:       gauge("held_routes", "Shadows that forward in place of a missing route."),
		helping:    gauge("helped_neighbors", "Neighbours whose restart this router is helping with."),
		restarts: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "pillion_ospfgr_restarts_total", Help: "Restarts of this router that have finished.",
		}, []string{"kind", "exit_reason"}),
	}
}

func (m metrics) observe(protected, restarting bool, fib restart.FIB, helping int) {
	flag := map[bool]float64{true: 1}
	m.protected.Set(flag[protected])
	m.restarting.Set(flag[restarting])
	m.shadows.Set(float64(fib.Shadows))
	m.held.Set(float64(fib.MissingOSPF + fib.MissingOther))
	m.helping.Set(float64(helping))
}
