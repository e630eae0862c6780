package rib

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

func TestTrackedAddressesAreLimited(t *testing.T) {
	tr := tracker{limit: 3}
	add := func(numbers ...uint32) error {
		request := &hostv1.RibTrackRequest{}
		for _, n := range numbers {
			request.Add = append(request.Add, binary.BigEndian.AppendUint32(nil, n))
		}
		_, err := tr.apply(request)
		return err
	}
	if err := add(1, 2, 3, 3); err != nil {
		t.Fatal(err)
	}
	if err := add(4); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("past the limit: %v", err)
	}
}

// Nothing that zebra may print panics the reader, or yields a gateway that is no address.
func FuzzZebraRoute(f *testing.F) {
	f.Add([]byte(`{"10.2.0.0/16":[{"selected":true,"nexthops":[{"ip":"192.0.2.2","recursive":true},{"ip":"198.51.100.2"}]}]}`))
	f.Add([]byte(`{"10.2.0.0/16":[{"selected":true,"nexthops":[{"recursive":true}]}]}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, hop := range recursiveNextHops(b) {
			if _, ok := netip.AddrFromSlice(hop.GetGateway()); !ok {
				t.Errorf("gateway %x", hop.GetGateway())
			}
		}
	})
}
