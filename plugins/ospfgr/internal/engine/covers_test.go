package engine

import (
	"context"
	"net/netip"
	"slices"
	"testing"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/nonstop"
)

// A fakeRIB has routes from the longest prefix, each on a link of its own name.
type fakeRIB struct {
	hostv1.RibServiceClient
	grpc.ClientStream
	routes []string
	asked  [][]byte
}

func (f *fakeRIB) Track(context.Context, ...grpc.CallOption) (grpc.BidiStreamingClient[hostv1.RibTrackRequest, hostv1.RibTrackResponse], error) {
	return f, nil
}

func (f *fakeRIB) Send(r *hostv1.RibTrackRequest) error {
	f.asked = r.GetAdd()
	return nil
}

func (f *fakeRIB) Recv() (*hostv1.RibTrackResponse, error) {
	answer := &hostv1.RibRoute{Address: f.asked[0]}
	address, _ := netip.AddrFromSlice(f.asked[0])
	if at := slices.IndexFunc(f.routes, func(p string) bool { return netip.MustParsePrefix(p).Contains(address) }); at >= 0 {
		answer.Prefix, answer.NextHops = f.routes[at], []*hostv1.RibNextHop{{Link: f.routes[at]}}
	}
	f.asked = f.asked[1:]
	return &hostv1.RibTrackResponse{Routes: []*hostv1.RibRoute{answer}}, nil
}

// A network's cover is found behind the longer prefixes at its start.
func TestFindCovers(t *testing.T) {
	want := map[string]string{"10.0.0.0/16": "10.0.0.0/8", "10.0.0.0/23": "", "10.0.1.0/25": "10.0.1.0/24", "11.0.0.0/8": "", "0.0.0.0/0": ""}
	var networks []nonstop.Network
	for prefix := range want {
		networks = append(networks, nonstop.Network{Prefix: netip.MustParsePrefix(prefix)})
	}
	covers, err := findCovers(t.Context(), &fakeRIB{routes: []string{"10.0.0.0/24", "10.0.1.0/24", "10.0.0.0/8"}}, networks)
	if err != nil || len(covers) != len(want) {
		t.Fatal(covers, err)
	}
	for _, c := range covers {
		if got := append(c.gateways, nonstop.Gateway{})[0].Link; got != want[c.Prefix.String()] {
			t.Errorf("%s is covered by %q", c.Prefix, got)
		}
	}
}
