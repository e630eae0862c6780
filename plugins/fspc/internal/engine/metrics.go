package engine

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pillion_fspc_"+name, help, labels, nil)
}

var (
	searchesDesc  = describe("searches_total", "Searches that started at this PCE.")
	failuresDesc  = describe("search_failures_total", "Searches that gave no tree.")
	fallbacksDesc = describe("search_fallbacks_total", "Searches that went from parallel to sequential.")
	cacheHitsDesc = describe("cache_hits_total", "Searches that a remembered tree answered, once every domain had confirmed it.")
	stepsDesc     = describe("steps_total", "Parts of other PCEs' searches that were done or relayed here.")
	refusedDesc   = describe("refused_connections_total", "Connections from addresses that are neither peers nor clients.")
	messagesDesc  = describe("messages_total", "PCEP messages.", "direction")
	peerUpDesc    = describe("peer_up", "1 if the session with a peer is established.", "peer")
	usableDesc    = describe("ted_usable", "0 while every search that needs this domain fails.")
	linksDesc     = describe("ted_links", "Links in the TED, each direction counted.")
)

// collector reads the running PCE's figures when they are scraped.
type collector struct{ *engine }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{searchesDesc, failuresDesc, fallbacksDesc, cacheHitsDesc, stepsDesc, refusedDesc, messagesDesc, peerUpDesc, usableDesc, linksDesc} {
		out <- d
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	in := c.running.Load()
	if in == nil {
		return
	}
	count := func(d *prometheus.Desc, n uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(n), labels...)
	}
	flag := func(d *prometheus.Desc, set bool, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, map[bool]float64{true: 1}[set], labels...)
	}
	count(searchesDesc, in.Work.Searches.Load())
	count(failuresDesc, in.Work.Failures.Load())
	count(fallbacksDesc, in.Work.Fallbacks.Load())
	count(cacheHitsDesc, in.Work.CacheHits.Load())
	count(stepsDesc, in.Work.Steps.Load())
	count(refusedDesc, in.Work.Refused.Load())
	sent, _ := in.Counters.Sent.Count()
	received, _ := in.Counters.Received.Count()
	count(messagesDesc, sent, "sent")
	count(messagesDesc, received, "received")
	for _, s := range in.Status() {
		if !s.Client {
			flag(peerUpDesc, s.State == session.Up, s.Addr.String())
		}
	}
	g, unusable := in.Graph()
	flag(usableDesc, unusable == nil)
	out <- prometheus.MustNewConstMetric(linksDesc, prometheus.GaugeValue, float64(len(g.Links)))
}
