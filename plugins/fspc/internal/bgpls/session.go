// Package bgpls learns a TED over BGP-LS (RFC 9552), with GoBGP's server. The server connects to its neighbours,
// listens on no port and advertises nothing. The engine gives Follow a goroutine, on which it blocks.
package bgpls

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/log"
	"github.com/osrg/gobgp/v3/pkg/server"

	"github.com/pillion-net/pillion/internal/wait"
)

const (
	// poll is how often the neighbours' states and counters are read.
	poll = 100 * time.Millisecond
	// settle is how long a new session must have sent no update before its table counts as whole.
	// GoBGP reports End-of-RIB only where graceful restart was negotiated.
	settle = 2 * time.Second
	// holdTime and connectRetry are in seconds.
	holdTime, connectRetry = 30, 2
	// MaxRoutes is how many NLRIs a neighbour may send before its session is closed.
	MaxRoutes = 500_000
)

// Config is this speaker, and the routers that it asks.
type Config struct {
	AS        uint32
	RouterID  netip.Addr
	Neighbors []Neighbor
}

// Neighbor is a router that exports BGP-LS.
type Neighbor struct {
	Addr netip.AddrPort
	// Local is the address to connect from, if valid.
	Local  netip.Addr
	AS     uint32
	MD5Key string
}

var family = &api.Family{Afi: api.Family_AFI_LS, Safi: api.Family_SAFI_LS}

// Route is an NLRI and its path attributes, as they are on the wire.
type Route struct {
	NLRI       []byte
	Attributes [][]byte
}

// ErrNoTable is what Follow reports while no neighbour has given a whole table.
var ErrNoTable = errors.New("no BGP-LS neighbour has a session up and has sent its routes")

// Follow calls changed with all the routes, or with why there are none, at once and after each change, until ctx ends.
func Follow(ctx context.Context, c Config, logger *slog.Logger, changed func([]Route, error)) {
	s := server.NewBgpServer(server.LoggerOption(gobgpLog{logger}))
	go s.Serve()
	defer s.Stop()
	if err := start(ctx, s, c); err != nil {
		changed(nil, fmt.Errorf("BGP cannot start: %w", err))
		return
	}
	changed(nil, ErrNoTable)
	var (
		sessions = map[string]*sessionState{}
		usable   bool
		// reads is how many more times to read the table. GoBGP counts an update before it has applied it.
		reads int
	)
	for pause := poll; wait.Sleep(ctx, pause) == nil; {
		began, settled := time.Now(), false
		err := s.ListPeer(ctx, &api.ListPeerRequest{}, func(p *api.Peer) {
			address := p.GetConf().GetNeighborAddress()
			if sessions[address] == nil {
				sessions[address] = &sessionState{}
			}
			if sessions[address].observe(began, p) {
				reads = 2
			}
			settled = settled || sessions[address].settled
		})
		switch {
		case err == nil && settled && (reads > 0 || !usable):
			reads, usable = max(reads-1, 0), true
			changed(list(ctx, s))
		case usable && !settled:
			usable = false
			changed(nil, ErrNoTable)
		}
		pause = max(poll, 4*time.Since(began))
	}
}

// sessionState is what was last seen of one neighbour.
type sessionState struct {
	up, settled bool
	since       int64
	updates     uint64
	// heard is when the session last sent an update, and zero until it has.
	heard time.Time
}

// observe reports whether the neighbour's routes may have changed.
func (s *sessionState) observe(now time.Time, p *api.Peer) (changed bool) {
	up := p.GetState().GetSessionState() == api.PeerState_ESTABLISHED
	since, updates := p.GetTimers().GetState().GetUptime().GetSeconds(), p.GetState().GetMessages().GetReceived().GetUpdate()
	if up != s.up || since != s.since {
		changed, s.up, s.since, s.settled, s.heard, s.updates = true, up, since, false, time.Time{}, 0
	}
	if up && updates != s.updates {
		changed, s.updates, s.heard = true, updates, now
	}
	var routes uint64
	for _, f := range p.GetAfiSafis() {
		routes += f.GetState().GetAccepted()
	}
	s.settled = routes > 0 && (s.settled || !s.heard.IsZero() && now.Sub(s.heard) >= settle)
	return changed
}

func start(ctx context.Context, s *server.BgpServer, c Config) error {
	if err := s.StartBgp(ctx, &api.StartBgpRequest{Global: &api.Global{Asn: c.AS, RouterId: c.RouterID.String(), ListenPort: -1}}); err != nil {
		return err
	}
	err := s.SetPolicyAssignment(ctx, &api.SetPolicyAssignmentRequest{Assignment: &api.PolicyAssignment{
		Name: "global", Direction: api.PolicyDirection_EXPORT, DefaultAction: api.RouteAction_REJECT,
	}})
	for _, n := range c.Neighbors {
		peer := &api.Peer{
			Conf:         &api.PeerConf{NeighborAddress: n.Addr.Addr().String(), PeerAsn: n.AS, AuthPassword: n.MD5Key},
			Transport:    &api.Transport{RemotePort: uint32(n.Addr.Port())},
			Timers:       &api.Timers{Config: &api.TimersConfig{HoldTime: holdTime, KeepaliveInterval: holdTime / 3, ConnectRetry: connectRetry, IdleHoldTimeAfterReset: connectRetry}},
			EbgpMultihop: &api.EbgpMultihop{Enabled: n.AS != c.AS, MultihopTtl: 255},
			AfiSafis: []*api.AfiSafi{{
				Config: &api.AfiSafiConfig{Family: family, Enabled: true}, PrefixLimits: &api.PrefixLimit{Family: family, MaxPrefixes: MaxRoutes},
			}},
		}
		if n.Local.IsValid() {
			peer.Transport.LocalAddress = n.Local.String()
		}
		err = errors.Join(err, s.AddPeer(ctx, &api.AddPeerRequest{Peer: peer}))
	}
	return err
}

// list returns the best path of each NLRI. The binary form is the only one in which GoBGP keeps a SID's flags and algorithm.
func list(ctx context.Context, s *server.BgpServer) (routes []Route, _ error) {
	err := s.ListPath(ctx, &api.ListPathRequest{TableType: api.TableType_GLOBAL, Family: family, EnableOnlyBinary: true}, func(d *api.Destination) {
		if paths := d.GetPaths(); len(paths) > 0 {
			routes = append(routes, Route{paths[0].GetNlriBinary(), paths[0].GetPattrsBinary()})
		}
	})
	return routes, err
}

// gobgpLog passes GoBGP's warnings and errors to the plugin's log.
type gobgpLog struct{ *slog.Logger }

func (l gobgpLog) Panic(msg string, f log.Fields) { l.Error(msg, f) }
func (l gobgpLog) Fatal(msg string, f log.Fields) { l.Error(msg, f) }
func (l gobgpLog) Error(msg string, f log.Fields) { l.Warn(msg, f) }
func (l gobgpLog) Warn(msg string, f log.Fields) {
	l.Logger.Warn("BGP-LS: "+msg, "neighbor", f["Key"], "error", f["Error"], "reason", f["Reason"])
}
func (l gobgpLog) Info(msg string, f log.Fields) {
	l.Logger.Info("BGP-LS: "+msg, "neighbor", f["Key"], "reason", f["Reason"])
}
func (gobgpLog) Debug(string, log.Fields) {}
func (gobgpLog) SetLevel(log.LogLevel)    {}
func (gobgpLog) GetLevel() log.LogLevel   { return log.InfoLevel }
