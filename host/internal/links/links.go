// Package links is the host API's LinkService, and has the operations on links and VRFs that other
// services share. It keeps no state. Any goroutine may call it, and each call blocks on the kernel.
package links

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/rtwatch"
)

// A VRF is a routing table and the device that leads to it. The zero VRF is
// the default one.
type VRF struct {
	Name  string
	Index int
	Table uint32
}

// FindVRF looks up a VRF by the name of its device, "" being the default one. Its errors are NOT_FOUND.
func FindVRF(name string) (VRF, error) {
	if name == "" {
		return VRF{}, nil
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return VRF{}, status.Errorf(codes.NotFound, "there is no VRF %q: %v", name, err)
	}
	vrf, ok := link.(*netlink.Vrf)
	if !ok {
		return VRF{}, status.Errorf(codes.NotFound, "%s is a %s, not a VRF", name, link.Type())
	}
	return VRF{Name: name, Index: vrf.Index, Table: vrf.Table}, nil
}

// Holds reports whether a link is in the VRF.
func (v VRF) Holds(link netlink.Link) bool {
	return link.Attrs().MasterIndex == v.Index
}

// All lists the links. It starts over when they change under it.
func All() ([]netlink.Link, error) {
	for {
		if all, err := netlink.LinkList(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			return all, err
		}
	}
}

// Names maps the index of each link to its name.
func Names() (map[int]string, error) {
	all, err := All()
	names := make(map[int]string, len(all))
	for _, link := range all {
		names[link.Attrs().Index] = link.Attrs().Name
	}
	return names, err
}

// OwnGroup is the device group that marks the agent's tunnels and taps. It is "pill" in ASCII.
const OwnGroup = 0x70696c6c

// DeleteOwn removes a device, if it is still there and in OwnGroup.
func DeleteOwn(index int) error {
	device, err := netlink.LinkByIndex(index)
	if IsNotFound(err) {
		return nil
	}
	if err != nil || device.Attrs().Group != OwnGroup {
		return err
	}
	return netlink.LinkDel(device)
}

// IsNotFound reports whether a lookup failed because there is no such link.
func IsNotFound(err error) bool {
	_, is := errors.AsType[netlink.LinkNotFoundError](err)
	return is
}

// SetSysctl writes only if the value differs, as /proc/sys may be read-only.
func SetSysctl(path, value string) error {
	if old, err := os.ReadFile(path); err == nil && strings.TrimSpace(string(old)) == value {
		return nil
	}
	return os.WriteFile(path, []byte(value), 0)
}

// Service is the LinkService.
type Service struct {
	hostv1.UnimplementedLinkServiceServer
}

// WatchLinks implements the service.
func (Service) WatchLinks(_ *hostv1.WatchLinksRequest, stream grpc.ServerStreamingServer[hostv1.WatchLinksResponse]) error {
	watch, err := rtwatch.Open(unix.RTNLGRP_LINK)
	if err != nil {
		return err
	}
	defer watch.Close()
	var sent *hostv1.WatchLinksResponse
	for {
		now, err := snapshot()
		if err != nil {
			return err
		}
		if !proto.Equal(now, sent) {
			if err := stream.Send(now); err != nil {
				return err
			}
			sent = now
		}
		select {
		case <-stream.Context().Done():
			return nil
		case <-watch.Wake():
			if _, err := watch.Take(); err != nil {
				return err
			}
		}
	}
}

func snapshot() (*hostv1.WatchLinksResponse, error) {
	all, err := All()
	if err != nil {
		return nil, fmt.Errorf("list the links: %w", err)
	}
	vrfs := make(map[int]string)
	for _, link := range all {
		if vrf, ok := link.(*netlink.Vrf); ok {
			vrfs[vrf.Index] = vrf.Name
		}
	}
	response := &hostv1.WatchLinksResponse{}
	for _, link := range all {
		a := link.Attrs()
		response.Links = append(response.Links, &hostv1.Link{
			Name: a.Name, Index: uint32(a.Index), Mtu: uint32(a.MTU),
			Vrf: vrfs[a.MasterIndex], IsVrf: vrfs[a.Index] != "",
			Up: a.Flags&net.FlagUp != 0 && a.RawFlags&unix.IFF_LOWER_UP != 0,
		})
	}
	return response, nil
}
