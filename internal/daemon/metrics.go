package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/version"
)

const metricsPath = "/metrics"

func (d *Daemon) registerMetrics() {
	d.Metrics = prometheus.NewRegistry()
	d.Metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	own := d.CommonMetrics()
	own.NewGauge(prometheus.GaugeOpts{
		Name: "pillion_build_info", Help: "Always 1; the label gives the version.",
		ConstLabels: prometheus.Labels{"version": version.String()},
	}).Set(1)
	own.NewGaugeFunc(prometheus.GaugeOpts{Name: "pillion_problems", Help: "Problems that the daemon has now."},
		func() float64 { return float64(len(d.Health.Problems())) })
	d.calls = own.NewCounterVec(prometheus.CounterOpts{Name: "pillion_grpc_calls_total", Help: "Finished gRPC calls."},
		[]string{"method", "code"})
	if d.settings.tls.certFile != "" {
		own.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "pillion_certificate_expiry_timestamp_seconds", Help: "When the server's certificate expires.",
		}, func() float64 {
			pair, _ := d.certificates.current()
			return float64(pair.Leaf.NotAfter.Unix())
		})
	}
}

// CommonMetrics makes metrics that several daemons have, and labels them with this one's name.
func (d *Daemon) CommonMetrics() promauto.Factory {
	return promauto.With(prometheus.WrapRegistererWith(prometheus.Labels{"daemon": d.name}, d.Metrics))
}

// GatherWith has the daemon serve what gather returns for the caller of a context, in place of its own metrics.
func (d *Daemon) GatherWith(gather func(context.Context) prometheus.Gatherer) { d.gather = gather }

type connKey struct{}

// serveMetrics serves the metrics over HTTP, to those who may read.
func (d *Daemon) serveMetrics(l *listeners) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+metricsPath, func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		caller, err := identify(ctx.Value(connKey{}).(net.Conn))
		if err == nil {
			ctx, err = d.enter(ctx, caller, r.Header.Values(OnBehalfOf), metricsPath)
		}
		if err != nil {
			http.Error(w, status.Convert(err).Message(), http.StatusForbidden)
			return
		}
		if d.gather == nil {
			promhttp.HandlerFor(d.Metrics, promhttp.HandlerOpts{}).ServeHTTP(w, r)
			return
		}
		// In an upgrade, two daemons may disagree on a metric's help. That must not cost the other metrics.
		promhttp.HandlerFor(d.gather(ctx), promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP(w, r)
	})
	server := &http.Server{
		Handler:      mux,
		ReadTimeout:  20 * time.Second,
		WriteTimeout: time.Minute,
		IdleTimeout:  5 * time.Minute,
		ErrorLog:     slog.NewLogLogger(d.Log.Handler(), slog.LevelWarn),
		ConnContext:  func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
	}
	serve := func(listener net.Listener) {
		d.Go("metrics", func(ctx context.Context) error {
			defer context.AfterFunc(ctx, func() { server.Close() })()
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				return err
			}
			return nil
		})
	}
	serve(l.localMetrics)
	if l.remoteMetrics != nil {
		serve(tls.NewListener(l.remoteMetrics, d.certificates.config("http/1.1")))
	}
}
