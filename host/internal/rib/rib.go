// Package rib owns the host API's RibService: which unicast route leads to an
// address, as the kernel forwards it. Each call runs on its gRPC goroutine and shares
// no state. A lookup blocks on the kernel, and for an MPLS VPN route on zebra.
package rib

import (
	"context"
	"errors"
	"hash/maphash"
	"io"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/rtwatch"
	"github.com/pillion-net/pillion/internal/inbound"
)

const (
	// maxTracked has room for a million addresses, and for as many that are about to be removed.
	maxTracked = 2_000_000
	batchSize  = 1000
)

// Service is the RibService.
type Service struct {
	hostv1.UnimplementedRibServiceServer
	FRR *frr.FRR
}

func parseAddress(b []byte) (netip.Addr, error) {
	a, ok := netip.AddrFromSlice(b)
	if !ok || a.Is4In6() {
		return a, status.Errorf(codes.InvalidArgument, "%x is neither an IPv4 nor an IPv6 address", b)
	}
	return a, nil
}

// Lookup implements the service.
func (s Service) Lookup(ctx context.Context, request *hostv1.RibLookupRequest) (*hostv1.RibRoute, error) {
	address, err := parseAddress(request.GetAddress())
	if err != nil {
		return nil, err
	}
	r, err := s.newResolver(request.GetVrf())
	if err != nil {
		return nil, err
	}
	defer r.handle.Close()
	return r.lookup(ctx, address)
}

type trackStream = grpc.BidiStreamingServer[hostv1.RibTrackRequest, hostv1.RibTrackResponse]

// A tracker serves one Track stream.
type tracker struct {
	service Service
	stream  trackStream
	vrf     string
	seed    maphash.Seed
	limit   int
	// sent holds a hash of the last route sent for each address, or 0.
	sent map[netip.Addr]uint64
	// resolver is kept until the kernel reports a change, as making one would take
	// longer than the lookup that a new join waits for.
	resolver *resolver
}

func (t *tracker) dropResolver() {
	if t.resolver != nil {
		t.resolver.handle.Close()
		t.resolver = nil
	}
}

// Track implements the service.
func (s Service) Track(stream trackStream) error {
	watch, err := rtwatch.Open(unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_LINK,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_NEXTHOP)
	if err != nil {
		return err
	}
	defer watch.Close()
	t := tracker{service: s, stream: stream, seed: maphash.MakeSeed(), limit: maxTracked}
	defer t.dropResolver()
	requests := inbound.Receive(stream.Context(), stream.Recv)
	for {
		var due []netip.Addr
		select {
		case <-stream.Context().Done():
			return nil
		case r := <-requests:
			if errors.Is(r.Err, io.EOF) {
				return nil
			}
			err = r.Err
			if err == nil {
				due, err = t.apply(r.Message)
			}
		case <-watch.Wake():
			var changes rtwatch.Changes
			changes, err = watch.Take()
			t.dropResolver()
			for address := range t.sent {
				if changes.Affects(address) {
					due = append(due, address)
				}
			}
		}
		for batch := range slices.Chunk(due, batchSize) {
			if err == nil {
				err = t.sendChanged(batch)
			}
		}
		if err != nil {
			return err
		}
	}
}

// apply returns the addresses that a request added.
func (t *tracker) apply(request *hostv1.RibTrackRequest) (added []netip.Addr, _ error) {
	if t.sent == nil {
		t.vrf, t.sent = request.GetVrf(), make(map[netip.Addr]uint64)
	}
	for _, b := range request.GetRemove() {
		address, err := parseAddress(b)
		if err != nil {
			return nil, err
		}
		delete(t.sent, address)
	}
	for _, b := range request.GetAdd() {
		address, err := parseAddress(b)
		if err != nil {
			return nil, err
		}
		t.sent[address], added = 0, append(added, address)
	}
	if len(t.sent) > t.limit {
		return nil, status.Errorf(codes.ResourceExhausted, "a stream tracks at most %d addresses", t.limit)
	}
	return added, nil
}

// sendChanged sends the routes that differ from those last sent.
func (t *tracker) sendChanged(addresses []netip.Addr) (err error) {
	if t.resolver == nil {
		t.resolver, err = t.service.newResolver(t.vrf)
		if err != nil {
			return err
		}
	}
	clear(t.resolver.remotePEs)
	response := &hostv1.RibTrackResponse{}
	for _, address := range addresses {
		route, err := t.resolver.lookup(t.stream.Context(), address)
		if err != nil {
			return err
		}
		encoded, err := proto.Marshal(route)
		if err != nil {
			return err
		}
		if hash := maphash.Bytes(t.seed, encoded) | 1; hash != t.sent[address] {
			t.sent[address], response.Routes = hash, append(response.Routes, route)
		}
	}
	if len(response.Routes) == 0 {
		return nil
	}
	return t.stream.Send(response)
}
