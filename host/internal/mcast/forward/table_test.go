package forward

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink/nl"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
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
		{ports: []*hostv1.McastPort{tunnel(nil, 1)[0], {Slot: 1, Kind: tunnel(nil, 2)[0].GetKind()}}, want: "only one tunnel"},
		{entry: &hostv1.McastEntry{Group: group, Remotes: []*hostv1.McastRemote{{Address: v4}}}, want: "a remote needs"},
		{entry: &hostv1.McastEntry{Group: group, Remotes: []*hostv1.McastRemote{{Address: group, Vni: 1}}}, want: "a remote needs"},
		{entry: &hostv1.McastEntry{Group: group, Remotes: make([]*hostv1.McastRemote, maxRemotes+1)}, want: "at most 8192 remotes"},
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

// A tunnel stays until the last of a run of requests. If it then cannot be deleted, that
// is reported, the holder still knows of it, and each list of ports tries again.
func TestTunnelThatCannotBeDeleted(t *testing.T) {
	table, failure, tries := newTable(links.VRF{}), errors.New("busy"), 0
	table.deleteDevice = func(int) error { tries++; return failure }
	table.ports[3] = port{index: 9, portSpec: portSpec{tunnel: tunnel{netip.MustParseAddr("10.0.0.1"), 4789, 7}}}
	for i, step := range []struct {
		more, fails           bool
		tries, problems, held int
	}{{true, true, 0, 0, 1}, {false, true, 1, 1, 1}, {false, true, 2, 1, 1}, {false, false, 3, 0, 0}} {
		if !step.fails {
			failure = nil
		}
		err := table.Apply(&hostv1.McastForwardRequest{Ports: &hostv1.McastPorts{}, More: step.more}, func() {})
		if state, _ := table.Save(); err != nil || tries != step.tries || len(table.Problems()) != step.problems || len(state.Ports) != step.held {
			t.Errorf("step %d: %d tries, problems %q, state %+v, %v", i, tries, table.Problems(), state, err)
		}
	}
}

// Nothing panics the reader of a multicast database, and each remote that it finds has a group.
func FuzzMDB(f *testing.F) {
	info := make([]byte, mdbEntrySize)
	info = slices.Concat(info, nl.NewRtAttr(mdbaEattrDst, []byte{192, 0, 2, 1}).Serialize(), nl.NewRtAttr(mdbaEattrVNI, nl.Uint32Attr(7)).Serialize())
	for range 3 {
		info = nl.NewRtAttr(mdbaNested, info).Serialize()
	}
	f.Add(slices.Concat(make([]byte, portMessageSize), info))
	f.Fuzz(func(t *testing.T, message []byte) {
		parseMDB(message, func(_ int, k flowKey, to destination) {
			if !k.group.IsValid() || !to.Remote.IsValid() {
				t.Errorf("got %v to %v", k, to)
			}
		})
	})
}
