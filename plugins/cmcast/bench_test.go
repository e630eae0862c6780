package cmcast_test

import (
	"fmt"
	"runtime"
	"testing"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/server"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

const benchRoutes = 100_000

func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// BenchmarkJoins passes 100,000 joins through CE, PE, PE and CE on loopback,
// beside as many unicast routes through four GoBGP servers. The time ends when
// the last router has them all, and for cmcast when both PEs forward them too.
// B/flow is the live heap of all four routers together; cmcast's includes its
// fake hosts. Run it with -benchtime 1x.
func BenchmarkJoins(b *testing.B) {
	b.Run("cmcast", func(b *testing.B) {
		for range b.N {
			b.StopTimer()
			c, groups := startChain(b), ssmJoins(benchRoutes)
			before := liveHeap()
			b.StartTimer()
			c.tell(groups...)
			c.forwarding(benchRoutes)
			c.ce1.says("cmcast peers", fmt.Sprint(" ", benchRoutes, " "))
			b.StopTimer()
			c.carrying(benchRoutes)
			b.ReportMetric((liveHeap()-before)/benchRoutes, "B/flow")
			runtime.KeepAlive(groups)
		}
	})
	b.Run("gobgp", func(b *testing.B) {
		for range b.N {
			b.StopTimer()
			servers, paths := startGoBGPChain(b), unicastPaths(b)
			before := liveHeap()
			b.StartTimer()
			for _, path := range paths {
				if _, err := servers[0].AddPath(b.Context(), &api.AddPathRequest{Path: path}); err != nil {
					b.Fatal(err)
				}
			}
			daemontest.Eventually(b, "the routes", func() bool {
				table, err := servers[3].GetTable(b.Context(), &api.GetTableRequest{Family: paths[0].GetFamily()})
				return err == nil && table.GetNumDestination() == benchRoutes
			})
			b.StopTimer()
			b.ReportMetric((liveHeap()-before)/benchRoutes, "B/flow")
			runtime.KeepAlive(paths)
		}
	})
}

func unicastPaths(b *testing.B) (paths []*api.Path) {
	pack := func(m proto.Message) *anypb.Any {
		packed, err := anypb.New(m)
		if err != nil {
			b.Fatal(err)
		}
		return packed
	}
	family := &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}
	attributes := []*anypb.Any{pack(&api.OriginAttribute{}), pack(&api.NextHopAttribute{NextHop: "192.0.2.1"})}
	for i := range benchRoutes {
		prefix := &api.IPAddressPrefix{Prefix: fmt.Sprintf("10.%d.%d.%d", i>>16, byte(i>>8), byte(i)), PrefixLen: 32}
		paths = append(paths, &api.Path{Family: family, Nlri: pack(prefix), Pattrs: attributes})
	}
	return paths
}

func startGoBGPChain(b *testing.B) (servers []*server.BgpServer) {
	const port = 1179
	a, as := loopbacks(), [4]uint32{65001, 65000, 65000, 65002}
	for i := range a {
		s := server.NewBgpServer()
		go s.Serve()
		b.Cleanup(s.Stop)
		global := &api.Global{Asn: as[i], RouterId: fmt.Sprintf("192.0.2.%d", i+1), ListenPort: port, ListenAddresses: []string{a[i].String()}}
		err := s.StartBgp(b.Context(), &api.StartBgpRequest{Global: global})
		for _, other := range []int{i - 1, i + 1} {
			if err == nil && other >= 0 && other < len(a) {
				err = s.AddPeer(b.Context(), &api.AddPeerRequest{Peer: &api.Peer{
					Conf:      &api.PeerConf{NeighborAddress: a[other].String(), PeerAsn: as[other]},
					Transport: &api.Transport{LocalAddress: a[i].String(), RemotePort: port, PassiveMode: other > i},
				}})
			}
		}
		if err != nil {
			b.Fatal(err)
		}
		servers = append(servers, s)
	}
	for _, s := range servers {
		daemontest.Eventually(b, "GoBGP's sessions", func() bool {
			up := true
			err := s.ListPeer(b.Context(), &api.ListPeerRequest{}, func(p *api.Peer) { up = up && p.GetState().GetSessionState() == api.PeerState_ESTABLISHED })
			return up && err == nil
		})
	}
	return servers
}
