package gateway

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// probeTimeout bounds the wait for a daemon that may be hung, where the others can still answer.
const probeTimeout = 5 * time.Second

// gather returns the metrics of every daemon that lets the caller of ctx read them, each labelled with its daemon.
func (g *gateway) gather(ctx context.Context) prometheus.Gatherer {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	up := prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "pillion_up", Help: "1 if the gateway could read the daemon's metrics."}, []string{"daemon"})
	own := prometheus.NewRegistry()
	own.MustRegister(up)
	names := append(g.plugins(), endpoint.Host)
	all := make(prometheus.Gatherers, len(names))
	var wg sync.WaitGroup
	for i, name := range names {
		wg.Go(func() {
			families, err := g.scrape(ctx, name)
			all[i] = labelled(name, prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return families, nil }))
			if gauge := up.WithLabelValues(name); err == nil {
				gauge.Set(1)
			} else {
				g.daemon.Log.Debug("cannot read metrics", "of", name, "error", err)
			}
		})
	}
	wg.Wait()
	return slices.Concat(all, prometheus.Gatherers{own, labelled(endpoint.Gateway, g.daemon.Metrics)})
}

func (g *gateway) scrape(ctx context.Context, name string) (families []*dto.MetricFamily, _ error) {
	if name != endpoint.Host {
		conn, err := g.Dial(name)
		if err == nil {
			err = checkJudges(ctx, name, conn)
		}
		if err != nil {
			return nil, err
		}
	}
	format := expfmt.NewFormat(expfmt.TypeProtoDelim)
	body, err := endpoint.Metrics(ctx, g.dir, name, http.Header{"Accept": {string(format)}, daemon.OnBehalfOf: {g.daemon.Introduce(ctx)}})
	if err != nil {
		return nil, err
	}
	defer body.Close()
	for decoder := expfmt.NewDecoder(body, format); ; {
		family := new(dto.MetricFamily)
		if err := decoder.Decode(family); errors.Is(err, io.EOF) {
			return families, nil
		} else if err != nil {
			return nil, err
		}
		families = append(families, family)
	}
}

// labelled gives the label daemon to each metric that lacks it, such as Go's own.
func labelled(name string, from prometheus.Gatherer) prometheus.GathererFunc {
	return func() ([]*dto.MetricFamily, error) {
		families, err := from.Gather()
		for _, family := range families {
			for _, m := range family.GetMetric() {
				if !slices.ContainsFunc(m.GetLabel(), func(l *dto.LabelPair) bool { return l.GetName() == "daemon" }) {
					m.Label = append(slices.Clip(m.Label), &dto.LabelPair{Name: new("daemon"), Value: &name})
				}
			}
		}
		return families, err
	}
}
