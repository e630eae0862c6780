// Package sim runs a whole network in one process: a real PCE for each domain, each on
// its own loopback address, and a client that asks them over PCEP. The simulate command
// and the demo call it from one goroutine, and block until the PCEs answer.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Options says how the PCEs are set up.
type Options struct {
	Mode search.Mode
	// Mesh makes every PCE a peer of every other. Without it only adjacent domains are peers.
	Mesh bool
	// Hide makes every domain hide its hops from the others.
	Hide bool
	// NoCache is each PCE's pce.Config.NoCache.
	NoCache bool
	// Stateful is each PCE's pce.Config.Stateful.
	Stateful pce.Stateful
	// InitiatedFile, if set, is that of each PCE.
	InitiatedFile string
	// FragmentSize and RequestTimer, if not 0, replace the sessions' defaults.
	FragmentSize int
	RequestTimer time.Duration
	// OnChange is each PCE's pce.Config.OnChange.
	OnChange func(pcep.Domain)
}

// Sessions returns the settings of each speaker. Its timers are long, since all
// the speakers share one machine, which may be busy.
func (o Options) Sessions() session.Config {
	cfg := session.Config{Timers: session.DefaultTimers(), FragmentSize: o.FragmentSize}
	cfg.Timers.Request = cmp.Or(o.RequestTimer, time.Minute)
	cfg.Timers.Collision = cfg.Timers.Request / 2
	return cfg
}

// Sim is a running network. Its methods must not be called at the same time.
type Sim struct {
	PCEs map[pcep.Domain]*pce.PCE
	// Policies holds what each PCE was given.
	Policies map[pcep.Domain]pce.Policy
	// Client is the client's address, which every PCE allows.
	Client netip.Addr

	options   Options
	client    *session.Speaker
	domainOf  map[netip.Addr]pcep.Domain
	links     map[linkName]int
	connected map[pcep.Domain]bool
}

type linkName struct {
	from netip.Addr
	hop  pcep.Hop
}

// Start starts the PCEs. Each is given only its own domain and the links that leave it.
func Start(n *network.Network, o Options) (_ *Sim, err error) {
	s := &Sim{
		PCEs: map[pcep.Domain]*pce.PCE{}, Policies: map[pcep.Domain]pce.Policy{}, options: o,
		domainOf: map[netip.Addr]pcep.Domain{}, links: map[linkName]int{}, connected: map[pcep.Domain]bool{},
	}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	// A random block of 127/8 keeps simulations that run side by side apart.
	s.Client = netip.AddrFrom4([4]byte{127, 1 + rand.N[byte](200), byte(rand.N(256)), byte(rand.N(256))})
	cfg := o.Sessions()

	var everyone []session.Peer
	addr := s.Client
	for _, d := range n.Domains {
		addr = addr.Next()
		if err := s.startPCE(d, addr, cfg); err != nil {
			return nil, fmt.Errorf("start the PCE of %v: %w", d, err)
		}
		everyone = append(everyone, session.Peer{Addr: s.PCEs[d].Addr(), Domain: d, Connect: session.OnDemand})
	}
	parts := n.Split()
	for _, d := range n.Domains {
		if err := s.allow(d, parts[d], everyone); err != nil {
			return nil, err
		}
	}
	s.Load(n)

	cfg.Open.Features = pcep.FeatureExact
	if s.client, err = session.Start(cfg, client{}); err != nil {
		return nil, err
	}
	for i := range everyone {
		everyone[i].Local = s.Client
	}
	return s, s.client.Allow(everyone, nil)
}

// startPCE listens on PCEP's own port, so that a capture decodes, or on any if that is taken.
func (s *Sim) startPCE(d pcep.Domain, addr netip.Addr, sessions session.Config) error {
	cfg := pce.Config{Domain: d, Session: sessions, NoCache: s.options.NoCache, Stateful: s.options.Stateful, InitiatedFile: s.options.InitiatedFile}
	if s.options.OnChange != nil {
		cfg.OnChange = func() { s.options.OnChange(d) }
	}
	cfg.Session.Listen = netip.AddrPortFrom(addr, pcep.Port)
	p, err := pce.Start(cfg)
	if errors.Is(err, syscall.EADDRINUSE) {
		cfg.Session.Listen = netip.AddrPortFrom(addr, 0)
		p, err = pce.Start(cfg)
	}
	if err == nil {
		s.PCEs[d] = p
	}
	return err
}

func (s *Sim) allow(d pcep.Domain, db *ted.Database, everyone []session.Peer) error {
	adjacent := map[pcep.Domain]bool{}
	for _, node := range db.Nodes {
		for _, other := range node.Domains {
			adjacent[other] = true
		}
	}
	policy := pce.DefaultPolicy()
	policy.Mode, policy.Hide, policy.MaxLeaves, policy.Timeout = s.options.Mode, s.options.Hide, query.MaxLeaves, time.Hour
	policy.Clients = []session.Clients{{Prefix: netip.PrefixFrom(s.Client, 32)}}
	policy.Peers = slices.DeleteFunc(slices.Clone(everyone), func(p session.Peer) bool {
		return p.Domain == d || !s.options.Mesh && !adjacent[p.Domain]
	})
	s.Policies[d] = policy
	return s.PCEs[d].SetPolicy(policy)
}

// Load gives each PCE its part of a network that has the same domains as the first.
func (s *Sim) Load(n *network.Network) {
	for d, db := range n.Split() {
		s.PCEs[d].SetTED(*db, nil)
	}
	clear(s.domainOf)
	for _, node := range n.Nodes {
		s.domainOf[node.ID] = node.Domains[0]
	}
	clear(s.links)
	for i := range n.Links {
		for from := range 2 {
			l := n.Directed(i, from)
			s.links[linkName{l.From, l.Name()}] = i
		}
	}
}

// Close stops every PCE. A nil *Sim has none.
func (s *Sim) Close() {
	if s == nil {
		return
	}
	if s.client != nil {
		s.client.Close()
	}
	for _, p := range s.PCEs {
		p.Close()
	}
}

// Connect opens the sessions that a search from a source may use, so that they
// are not counted in its time, and returns the client's with the source's PCE.
func (s *Sim) Connect(ctx context.Context, source netip.Addr) (*session.Session, error) {
	home, ok := s.domainOf[source]
	if !ok {
		return nil, fmt.Errorf("%v is not a router of the network", source)
	}
	star := s.options.Mode != search.Sequential && s.options.Mesh // only the source's PCE asks
	if star && !s.connected[home] && len(s.connected)*len(s.PCEs) > maxIdleSessions {
		if err := s.disconnect(ctx); err != nil {
			return nil, err
		}
	}
	for d, p := range s.PCEs {
		if s.connected[d] || star && d != home {
			continue
		}
		var g errgroup.Group
		g.SetLimit(16)
		for _, peer := range s.Policies[d].Peers {
			g.Go(func() error {
				if _, err := p.Session(ctx, peer.Addr.Addr()); err != nil {
					return fmt.Errorf("connect the PCEs of %v and %v: %w", d, peer.Domain, err)
				}
				_, err := s.PCEs[peer.Domain].Session(ctx, p.Addr().Addr()) // the far end is up a moment later
				return err
			})
		}
		if err := g.Wait(); err != nil {
			return nil, err
		}
		s.connected[d] = true
	}
	return s.client.Session(ctx, s.PCEs[home].Addr().Addr())
}

// maxIdleSessions is how many sessions of earlier sources are kept. Each takes two descriptors.
const maxIdleSessions = 1000

// disconnect ends the sessions between PCEs, and waits until both ends know.
func (s *Sim) disconnect(ctx context.Context) error {
	for d := range s.connected {
		p, policy := s.PCEs[d], s.Policies[d]
		if err := errors.Join(p.Allow(nil, policy.Clients), p.Allow(policy.Peers, policy.Clients)); err != nil {
			return err
		}
		for _, other := range s.PCEs {
			for other.Established(p.Addr().Addr()) != nil && ctx.Err() == nil {
				time.Sleep(time.Millisecond)
			}
		}
	}
	clear(s.connected)
	return ctx.Err()
}

// Outcome is a tree and what it took.
type Outcome struct {
	*query.Tree
	// Messages and Bytes count all PCEP of the request, the client's included, but not Opens or Keepalives.
	Messages, Bytes uint64
	Elapsed         time.Duration
}

// Ask sends a request to the PCE of its source's domain.
func (s *Sim) Ask(ctx context.Context, r *query.Request) (Outcome, error) {
	conn, err := s.Connect(ctx, r.Source)
	if err != nil {
		return Outcome{}, err
	}
	if len(r.Leaves) == 0 { // PCEP cannot ask for nothing
		return Outcome{Tree: &query.Tree{Source: r.Source}}, nil
	}
	messages, bytes := s.traffic()
	start := time.Now()
	reply, err := conn.Call(ctx, r.Unit())
	var o Outcome
	if err == nil {
		o.Tree, err = r.ParseReply(reply)
	}
	o.Elapsed = time.Since(start)
	o.Messages, o.Bytes = s.traffic()
	o.Messages, o.Bytes = o.Messages-messages, o.Bytes-bytes
	return o, err
}

func (s *Sim) traffic() (messages, bytes uint64) {
	add := func(sp *session.Speaker) {
		m, b := sp.Counters.Sent.Count(pcep.MsgRequest, pcep.MsgReply, pcep.MsgNotification, pcep.MsgError)
		messages, bytes = messages+m, bytes+b
	}
	add(s.client)
	for _, p := range s.PCEs {
		add(p.Speaker)
	}
	return messages, bytes
}

// Edge is one link of a tree.
type Edge struct {
	From netip.Addr `json:"from"`
	To   netip.Addr `json:"to"`
	// Link is an index into the network's links.
	Link int `json:"link"`
}

// Edges returns a tree's links, parents first. It asks each path key's own PCE to
// expand it, as the router at its head would.
func (s *Sim) Edges(ctx context.Context, t *query.Tree) ([]Edge, error) {
	edges := make([]Edge, 0, len(t.Segments))
	for _, segment := range t.Segments {
		hops := []pcep.Hop{pcep.AddrHop(segment.From), segment.Link, pcep.AddrHop(segment.To)}
		if segment.Link.Kind == pcep.HopPathKey {
			var err error
			if hops, err = s.expand(ctx, segment.Link); err != nil {
				return nil, fmt.Errorf("expand %v: %w", segment.Link, err)
			}
		}
		for ; len(hops) > 2; hops = hops[2:] {
			link, ok := s.links[linkName{hops[0].Addr, hops[1]}]
			if !ok {
				return nil, fmt.Errorf("the tree has a link %v from %v, and the network does not", hops[1], hops[0])
			}
			edges = append(edges, Edge{hops[0].Addr, hops[2].Addr, link})
		}
	}
	return edges, nil
}

func (s *Sim) expand(ctx context.Context, key pcep.Hop) ([]pcep.Hop, error) {
	conn, err := s.client.Session(ctx, key.Addr)
	if err != nil {
		return nil, err
	}
	objects := pcep.Objects(nil).AppendMandatory(pcep.Route{Class: pcep.ClassPathKey, Hops: []pcep.Hop{key}})
	reply, err := conn.Call(ctx, pcep.Unit{RP: pcep.RP{ExpandKey: true}, Objects: objects})
	if err != nil {
		return nil, err
	}
	for o := range reply.Objects.All() {
		if body, err := o.Decode(); err == nil && o.Class == pcep.ClassERO {
			return body.(pcep.Route).Hops, nil
		}
	}
	return nil, errors.New("its PCE does not know it")
}

// client is the session.Handler of a speaker that only asks.
type client struct{}

func (client) Request(context.Context, *session.Session, pcep.Unit) (pcep.Unit, error) {
	return pcep.Unit{}, pcep.Error{Code: pcep.CapabilityNotSupported}
}
func (client) Notify(*session.Session, pcep.Notification) {}
func (client) Up(*session.Session)                        {}
func (client) Fault(netip.Addr, error)                    {}
