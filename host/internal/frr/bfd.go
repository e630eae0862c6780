package frr

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/host/internal/frrconf"
	"github.com/pillion-net/pillion/wire/bfd"
)

// A BFDSession is one of bfdd's.
type BFDSession struct {
	// Interface and Local are empty where the kernel's routes decide them.
	VRF, Interface string
	Peer, Local    netip.Addr
	// Sent and Received are the packets that bfdd sends, and last got.
	Sent, Received bfd.Control
	Multihop, Echo bool
}

type bfdSessionJSON struct {
	Multihop       bool       `json:"multihop"`
	Peer           netip.Addr `json:"peer"`
	Local          netip.Addr `json:"local"`
	VRF            string     `json:"vrf"`
	Interface      string     `json:"interface"`
	Status         string     `json:"status"`
	ID             uint32     `json:"id"`
	RemoteID       uint32     `json:"remote-id"`
	Multiplier     uint8      `json:"detect-multiplier"`
	Receive        int        `json:"receive-interval"`
	Transmit       int        `json:"transmit-interval"`
	Echo           int        `json:"echo-transmit-interval"`
	PeerMultiplier uint8      `json:"remote-detect-multiplier"`
	PeerReceive    int        `json:"remote-receive-interval"`
	PeerTransmit   int        `json:"remote-transmit-interval"`
	Authentication struct {
		Enabled bool `json:"enabled"`
	} `json:"authentication"`
}

var bfdStates = map[string]bfd.State{"down": bfd.Down, "init": bfd.Init, "up": bfd.Up}

// BFDSessions asks bfdd.
func (d *Daemon) BFDSessions(ctx context.Context) ([]BFDSession, error) {
	list, err := showJSON[[]bfdSessionJSON](ctx, d, "show bfd peers json")
	sessions := make([]BFDSession, len(list))
	ms := func(n int) time.Duration { return time.Duration(n) * time.Millisecond }
	for i, j := range list {
		sessions[i] = BFDSession{
			VRF: j.VRF, Interface: j.Interface, Peer: j.Peer, Local: j.Local, Multihop: j.Multihop, Echo: j.Echo > 0,
			Sent: bfd.Control{
				State: bfdStates[j.Status], Authenticated: j.Authentication.Enabled, MyDiscriminator: j.ID, YourDiscriminator: j.RemoteID,
				DetectMult: j.Multiplier, DesiredMinTX: ms(j.Transmit), RequiredMinRX: ms(j.Receive),
			},
			Received: bfd.Control{
				MyDiscriminator: j.RemoteID, YourDiscriminator: j.ID,
				DetectMult: j.PeerMultiplier, DesiredMinTX: ms(j.PeerTransmit), RequiredMinRX: ms(j.PeerReceive),
			},
		}
	}
	return sessions, err
}

// bfdLine matches a line with which OSPF or BGP asks for sessions, and the command that all such lines begin with.
var bfdLine = regexp.MustCompile(`^((?:ip ospf|ipv6 ospf6|neighbor \S+) bfd)(?: |$)`)

// ForgetBFDState has a daemon forget that its BFD sessions are Up, by removing the `bfd` lines of some blocks and entering them again.
// It is for sessions that bfdd is about to report as Down, which would end the adjacency.
func (d *Daemon) ForgetBFDState(ctx context.Context, inBlock func(string) bool) error {
	config, err := d.vty.run(ctx, "show running-config")
	var commands []string
	for _, u := range bfdUsers(frrconf.Parse(string(config))) {
		if inBlock(u.block) {
			commands = slices.Concat(commands, []string{u.block, "no " + u.lines[0]}, u.lines) // Few are missing if this is cut short.
		}
	}
	return cmp.Or(err, d.enter(ctx, commands))
}

// ConnectWithoutBFD takes bgpd's `bfd` lines out while await runs, and has it connect to those peers. No established session is touched.
func (d *Daemon) ConnectWithoutBFD(ctx context.Context, await func()) error {
	config, err := d.vty.run(ctx, "show running-config")
	removal, entry := withoutBFD(frrconf.Parse(string(config)))
	if len(removal) == 0 {
		return err
	}
	if err = d.enter(ctx, removal); err == nil {
		await()
	}
	return errors.Join(err, d.enter(ctx, entry))
}

// withoutBFD returns the commands. Setting a peer's connect timer, even to what it is, starts a peer that is idle.
func withoutBFD(config []frrconf.Line) (removal, entry []string) {
	for _, u := range bfdUsers(config) {
		timer := strings.TrimSuffix(u.lines[0], "bfd") + "timers connect"
		start := "no " + timer
		if at := slices.IndexFunc(config, func(l frrconf.Line) bool { return l.Block == u.block && strings.HasPrefix(l.Text, timer) }); at >= 0 {
			start = config[at].Text
		}
		removal, entry = append(removal, u.block, "no "+u.lines[0], start), slices.Concat(entry, []string{u.block}, u.lines)
	}
	return removal, entry
}

// A bfdUser is an interface or a BGP neighbour. The first of its lines turns BFD on.
type bfdUser struct {
	block string
	lines []string
}

func bfdUsers(config []frrconf.Line) (users []bfdUser) {
	for _, l := range config {
		m := bfdLine.FindStringSubmatch(l.Text)
		if m == nil {
			continue
		}
		if strings.HasPrefix(l.Text, m[1]+" strict") {
			return nil // A change of that mode resets the peer.
		}
		if last := len(users) - 1; last < 0 || users[last].block != l.Block || users[last].lines[0] != m[1] {
			users = append(users, bfdUser{l.Block, []string{m[1]}})
		}
		if u := &users[len(users)-1]; l.Text != m[1] {
			u.lines = append(u.lines, l.Text)
		}
	}
	return users
}

// BGPAwaitsBFD reports whether a release's bgpd does not connect while the peer's BFD session is Down.
func BGPAwaitsBFD(version string) bool { return AtLeast(version, 10, 2) && !AtLeast(version, 10, 4) }
