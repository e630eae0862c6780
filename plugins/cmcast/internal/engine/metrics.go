package engine

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
)

func metric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pillion_cmcast_"+name, help, labels, nil)
}

// A core peer's vrf label is empty.
var (
	peerUp       = metric("peer_up", "Whether the BGP session is established.", "vrf", "peer")
	peerRoutes   = metric("peer_routes", "Multicast routes received from and offered to the peer.", "vrf", "peer", "direction")
	peerSessions = metric("peer_sessions_total", "BGP sessions established.", "vrf", "peer")
	peerFaults   = metric("peer_malformed_updates_total", "UPDATEs whose routes were treated as withdrawn for a fault.", "vrf", "peer")
	vrfFlows     = metric("flows", "Flows with state on a PE.", "vrf")
	vrfRefused   = metric("refused_interfaces", "Links and remote PEs past the kernel's 32 multicast interfaces.", "vrf")
)

// Describe makes the publisher a prometheus.Collector.
func (*publisher) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{peerUp, peerRoutes, peerSessions, peerFaults, vrfFlows, vrfRefused} {
		out <- d
	}
}

// Collect reads the latest report.
func (p *publisher) Collect(out chan<- prometheus.Metric) {
	r := p.latest.Load()
	if r == nil {
		return
	}
	gauge := func(d *prometheus.Desc, value int, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
	}
	for _, peer := range r.Peers {
		address, up := peer.Address.String(), 0
		if peer.State == bgp.Established {
			up = 1
		}
		gauge(peerUp, up, peer.VRF, address)
		gauge(peerRoutes, peer.Received, peer.VRF, address, "received")
		gauge(peerRoutes, peer.Sent, peer.VRF, address, "sent")
		out <- prometheus.MustNewConstMetric(peerSessions, prometheus.CounterValue, float64(peer.Sessions), peer.VRF, address)
		out <- prometheus.MustNewConstMetric(peerFaults, prometheus.CounterValue, float64(peer.Malformed), peer.VRF, address)
	}
	for _, vrf := range r.VRFs {
		gauge(vrfFlows, vrf.Flows, vrf.Name)
		gauge(vrfRefused, len(vrf.Refused), vrf.Name)
	}
}
