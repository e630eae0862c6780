package forward

import (
	"net"
	"strings"
	"testing"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

// A bad request is refused before the kernel is touched: this table has no sockets.
func TestBadForwardRequests(t *testing.T) {
	v4, group := []byte{10, 0, 0, 1}, []byte{232, 0, 0, 1}
	link := &hostv1.McastPort_Link{Link: "eth1"}
	tunnel := func(remote []byte, vni uint32) []*hostv1.McastPort {
		return []*hostv1.McastPort{{Kind: &hostv1.McastPort_Tunnel{Tunnel: &hostv1.McastTunnel{Local: v4, Remote: remote, UdpPort: 4789, ReceiveVni: vni}}}}
	}
	for i, c := range []struct {
		ports []*hostv1.McastPort
		entry *hostv1.McastEntry
		want  string
	}{
		{ports: []*hostv1.McastPort{{Slot: 32, Kind: link}}, want: "the kernel has 32 multicast interfaces"},
		{ports: []*hostv1.McastPort{{Kind: link}, {Kind: link}}, want: "exactly one"},
		{ports: []*hostv1.McastPort{{}}, want: "exactly one"},
		{ports: tunnel(v4, 0), want: "a tunnel needs"},
		{ports: tunnel(v4, 1<<24), want: "a tunnel needs"},
		{ports: tunnel(group, 1), want: "a tunnel needs"},
		{ports: tunnel(net.IPv6loopback, 1), want: "a tunnel needs"},
		{entry: &hostv1.McastEntry{Group: v4}, want: "not a multicast group"},
		{entry: &hostv1.McastEntry{Group: group, Source: net.IPv6loopback}, want: "not a source"},
		{entry: &hostv1.McastEntry{Group: group, Source: []byte{1}}, want: "not a source"},
		{entry: &hostv1.McastEntry{Group: group, InSlot: 32}, want: "no slot 32"},
		{entry: &hostv1.McastEntry{Group: group, Source: v4}, want: "at most 1 entries"},
	} {
		table := &Table{limit: 1}
		entries := []*hostv1.McastEntry{{Group: group}, c.entry}
		if err := table.Apply(&hostv1.McastForwardRequest{Ports: &hostv1.McastPorts{Ports: c.ports}, Entries: entries}, nil); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}
