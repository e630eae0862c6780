package session

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/wire/pcep"
)

// end is a speaker on loopback.
type end struct {
	*Speaker
	*recorder
}

func listen(t *testing.T, addr string, changes ...func(*Config)) end {
	t.Helper()
	cfg := Config{Listen: netip.MustParseAddrPort(addr), Timers: DefaultTimers()}
	cfg.Timers.Request, cfg.Timers.MinBackOff = daemontest.Patience, 10*time.Millisecond
	for _, change := range changes {
		change(&cfg)
	}
	r := &recorder{}
	sp, err := Start(cfg, r)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sp.Close)
	return end{sp, r}
}

func (e end) allow(t *testing.T, peers []Peer, clients ...Clients) {
	t.Helper()
	if err := e.Allow(peers, clients); err != nil {
		t.Error(err)
	}
}

// echo sends a request that needs several messages, and checks that it comes back whole.
func (e end) echo(t *testing.T, to netip.Addr) error {
	t.Helper()
	s, err := e.Session(t.Context(), to)
	if err != nil {
		return err
	}
	var u pcep.Unit
	for range 5 {
		u.Objects = u.Objects.Append(pcep.Object{Class: 99, Type: 1, Data: make([]byte, 30000)})
	}
	reply, err := s.Call(t.Context(), u)
	if err == nil && len(reply.Objects) != len(u.Objects) {
		t.Errorf("sent %d bytes and got %d", len(u.Objects), len(reply.Objects))
	}
	return err
}

func TestAllowList(t *testing.T) {
	server, client := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.2:0")
	to := server.Addr().Addr()
	client.allow(t, []Peer{{Addr: server.Addr(), Connect: OnDemand}})
	server.allow(t, nil, Clients{Prefix: netip.MustParsePrefix("127.0.0.4/30")})
	if err := client.echo(t, to); err == nil {
		t.Fatal("an address outside the list was answered")
	}
	daemontest.Eventually(t, "the refusal", func() bool { return server.saw(ErrNotAllowed.Error()) })
	if sent, _ := server.Counters.Sent.Count(); sent != 0 {
		t.Errorf("it was sent %d messages", sent)
	}

	rule := Clients{Prefix: netip.MustParsePrefix("127.0.0.0/30")}
	server.allow(t, nil, rule)
	if err := client.echo(t, to); err != nil {
		t.Fatal(err)
	}
	first := client.Established(to)
	server.allow(t, nil, rule, Clients{Prefix: netip.MustParsePrefix("127.0.0.4/30")})
	if err := client.echo(t, to); err != nil || client.Established(to) != first {
		t.Errorf("a change to another rule disturbed the session: %v", err)
	}
	server.allow(t, nil)
	daemontest.Eventually(t, "a Close", func() bool { return client.saw("closed by the peer: no explanation") })
}

// Both ends dial at once. One session results, and where the two crossed it is the higher address's.
func TestSimultaneousOpen(t *testing.T) {
	for range 30 {
		low, high := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.2:0")
		low.allow(t, []Peer{{Addr: high.Addr(), Connect: OnDemand}})
		high.allow(t, []Peer{{Addr: low.Addr(), Connect: OnDemand}})
		var errs [2]error
		var both sync.WaitGroup
		both.Go(func() { errs[0] = low.echo(t, high.Addr().Addr()) })
		both.Go(func() { errs[1] = high.echo(t, low.Addr().Addr()) })
		if both.Wait(); errors.Join(errs[:]...) != nil {
			t.Fatal(errs)
		}
		l, h := low.Established(high.Addr().Addr()), high.Established(low.Addr().Addr())
		low.Close()
		high.Close()
		if l.Initiator == h.Initiator || low.ups != 1 || high.ups != 1 {
			t.Fatalf("initiators %v and %v, %d and %d sessions", l.Initiator, h.Initiator, low.ups, high.ups)
		}
	}
}

func dialFrom(t *testing.T, from netip.AddrPort, to netip.AddrPort) net.Conn {
	t.Helper()
	d := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(from)}
	conn, err := d.DialContext(t.Context(), "tcp", to.String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// wire talks by hand over a connection.
func wire(conn net.Conn) *Session {
	cfg := &Config{Timers: DefaultTimers()}
	cfg.Timers.Request = daemontest.Patience
	return newSession(conn, Peer{}, false, cfg, nil, &Counters{})
}

func next(s *Session) string {
	m, err := s.read(s.conn, time.Now().Add(daemontest.Patience))
	if err != nil {
		return "hung up"
	}
	return summary(m)
}

// The speaker's own connection is in OpenWait when the peer's arrives.
func TestCollisionKeepsTheHigherAddressesConnection(t *testing.T) {
	for peer, keepsOwn := range map[string]bool{"127.0.0.1:0": true, "127.0.0.3:0": false} {
		l, err := net.Listen("tcp", peer)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { l.Close() })
		e := listen(t, "127.0.0.2:0")
		e.allow(t, []Peer{{Addr: l.Addr().(*net.TCPAddr).AddrPort()}})
		conn, err := l.Accept()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		own := wire(conn)
		next(own)
		theirs := wire(dialFrom(t, netip.MustParseAddrPort(peer), e.Addr()))
		if keepsOwn {
			_ = own.send(open(30, 120), keepalive)
			if a, b := next(own), next(theirs); a != "Keepalive" || b != "PCErr 9/1" {
				t.Errorf("its own connection heard %q and the peer's %q", a, b)
			}
		} else if a, b := next(own), next(theirs); a != "hung up" || b != "Open 30s,120s" {
			t.Errorf("its own connection heard %q and the peer's %q", a, b)
		}
	}
}

func TestEachSessionHasTheNextID(t *testing.T) {
	server := listen(t, "127.0.0.1:0")
	server.allow(t, nil, Clients{Prefix: netip.MustParsePrefix("127.0.0.0/24")})
	var ids []uint8
	for _, from := range []string{"127.0.0.2:0", "127.0.0.3:0"} {
		s := wire(dialFrom(t, netip.MustParseAddrPort(from), server.Addr()))
		m, _ := s.read(s.conn, time.Now().Add(daemontest.Patience))
		opens, _ := pcep.Find[pcep.Open](m.Objects)
		for _, o := range opens {
			ids = append(ids, o.SessionID)
		}
	}
	if len(ids) != 2 || ids[1] != ids[0]+1 {
		t.Errorf("the session IDs are %v", ids)
	}
}

// A second connection is refused while the first lives. A client that hangs up gets a
// reset, so that one with a fixed port, like pathd, can come straight back.
func TestSecondSession(t *testing.T) {
	server, from := listen(t, "127.0.0.1:0"), netip.MustParseAddrPort("127.0.0.2:0")
	server.allow(t, nil, Clients{Prefix: hostPrefix(from.Addr())})
	conn := dialFrom(t, from, server.Addr())
	first := wire(conn)
	_ = first.send(open(30, 120), keepalive)
	daemontest.Eventually(t, "the first session", func() bool { return server.Established(from.Addr()) != nil })
	if got := next(wire(dialFrom(t, from, server.Addr()))); got != "PCErr 9/1" {
		t.Errorf("the second connection heard %q", got)
	}
	_ = conn.(*net.TCPConn).CloseWrite()
	if _, err := io.Copy(io.Discard, conn); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the first connection ended with %v", err)
	}
	daemontest.Eventually(t, "its end to be known", func() bool { return server.Established(from.Addr()) == nil })
	if got := next(wire(dialFrom(t, from, server.Addr()))); got != "Open 30s,120s" {
		t.Errorf("the third connection heard %q", got)
	}
}

// A request for a session meets a connection that is about to fail, and gets one of its own.
func TestAnEarlierConnectionsFailureIsNotTheAnswer(t *testing.T) {
	a, b := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.2:0")
	to := b.Addr().Addr()
	a.allow(t, []Peer{{Addr: b.Addr(), Connect: OnDemand}})
	b.allow(t, []Peer{{Addr: a.Addr(), Connect: Passive}})
	stale := dialFrom(t, netip.AddrPortFrom(to, 0), a.Addr())
	next(wire(stale))
	if _, err := a.Session(whenWaiting{t.Context(), func() { stale.Close() }}, to); err != nil {
		t.Error(err)
	}
}

// whenWaiting is a context that calls a function each time that it is waited on.
type whenWaiting struct {
	context.Context
	do func()
}

func (w whenWaiting) Done() <-chan struct{} {
	w.do()
	return w.Context.Done()
}

func TestARemovedPeerIsNotWaitedFor(t *testing.T) {
	a, b := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.2:0")
	a.allow(t, []Peer{{Addr: b.Addr()}})
	removed := a.peers[b.Addr().Addr()]
	a.allow(t, nil)
	if _, err := removed.await(t.Context()); !errors.Is(err, ErrClosed) {
		t.Error(err)
	}
}

// One client too many is turned away, a peer is not, and a client that leaves makes room.
func TestClientLimit(t *testing.T) {
	server, peer := listen(t, "127.0.0.1:0"), listen(t, "127.0.0.2:0")
	server.allow(t, []Peer{{Addr: peer.Addr(), Connect: Passive}}, Clients{Prefix: netip.MustParsePrefix("127.42.0.0/16")})
	addr := netip.MustParseAddr("127.42.0.0")
	another := func() (net.Conn, string) {
		addr = addr.Next()
		conn := dialFrom(t, netip.AddrPortFrom(addr, 0), server.Addr())
		client := wire(conn)
		_ = client.send(open(0, 0), keepalive)
		return conn, next(client)
	}
	first, _ := another()
	for range MaxClients - 1 {
		another()
	}
	if _, got := another(); got != "hung up" {
		t.Errorf("one too many heard %q", got)
	}
	peer.allow(t, []Peer{{Addr: server.Addr()}})
	if err := peer.echo(t, server.Addr().Addr()); err != nil {
		t.Error(err)
	}
	if server.clientBytes.Store(maxClientBytes); peer.echo(t, server.Addr().Addr()) != nil {
		t.Error("what the clients hold kept a peer out")
	}
	asker := wire(first)
	_ = asker.send(request(pcep.RP{ID: 1}, pcep.ShortestPathTree))
	heard := next(asker)
	for heard == "Keepalive" {
		heard = next(asker)
	}
	if heard != "PCNtf #1 2/1 1/2" {
		t.Errorf("with the clients at their cap, one heard %q", heard)
	}
	first.Close()
	daemontest.Eventually(t, "room", func() bool { _, got := another(); return got != "hung up" })
}

// A peer that turns every connection away is tried less and less often, and gets its session once it allows one.
func TestReconnectWithBackOff(t *testing.T) {
	a := listen(t, "127.0.0.1:0", func(c *Config) { c.Timers.MaxBackOff = 160 * time.Millisecond })
	b := listen(t, "127.0.0.2:0")
	start := time.Now()
	a.allow(t, []Peer{{Addr: b.Addr()}})
	daemontest.Eventually(t, "six attempts", func() bool {
		b.recorder.mu.Lock()
		defer b.recorder.mu.Unlock()
		return len(b.faults) >= 6
	})
	if least := (10 + 20 + 40 + 80 + 160) * time.Millisecond * 3 / 4; time.Since(start) < least {
		t.Errorf("six attempts in %v, want at least %v", time.Since(start), least)
	}
	for range 2 {
		b.allow(t, []Peer{{Addr: a.Addr(), Connect: Passive}})
		daemontest.Eventually(t, "the session", func() bool { return b.Established(a.Addr().Addr()) != nil })
		b.allow(t, nil)
	}
}

func TestTCPMD5(t *testing.T) {
	for name, c := range map[string]struct{ listen, server, client string }{
		"IPv4": {"127.0.0.1:0", "127.0.0.1", "127.0.0.2"}, "IPv6": {"[::1]:0", "::1", "::1"}, "IPv4 on an IPv6 socket": {"[::]:0", "127.0.0.1", "127.0.0.2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sendKeepalive, err := net.ListenPacket("udp", net.JoinHostPort(c.client, "0"))
			if errors.Is(err, syscall.EADDRNOTAVAIL) {
				t.Fatalf("this machine has no %s; give a container --sysctl net.ipv6.conf.lo.disable_ipv6=0", c.client)
			} else if err == nil {
				sendKeepalive.Close()
			}
			server, from := listen(t, c.listen), netip.MustParseAddr(c.client)
			to := netip.AddrPortFrom(netip.MustParseAddr(c.server), server.Addr().Port())
			rule := Clients{netip.PrefixFrom(from, from.BitLen()-4).Masked(), Security{MD5Key: "right"}}
			try := func(key string, limit time.Duration) error {
				client := listen(t, netip.AddrPortFrom(from, 0).String(), func(c *Config) { c.Timers.Request = limit })
				defer client.Close()
				client.allow(t, []Peer{{Addr: to, Connect: OnDemand, Security: Security{MD5Key: key}}})
				return client.echo(t, to.Addr())
			}
			server.allow(t, nil, rule)
			for _, key := range []string{"wrong", ""} {
				if try(key, 300*time.Millisecond) == nil {
					t.Errorf("the key %q was let in", key)
				}
			}
			if err := try("right", daemontest.Patience); err != nil {
				t.Error(err)
			}
			server.allow(t, nil, Clients{Prefix: rule.Prefix})
			if err := try("", daemontest.Patience); err != nil {
				t.Errorf("after the key was removed: %v", err)
			}
		})
	}
}

func TestKeysThatTheKernelCannotTellApart(t *testing.T) {
	keyed := []Clients{{netip.MustParsePrefix("10.0.0.0/8"), Security{MD5Key: "k"}}}
	if _, err := Keys([]Peer{{Addr: netip.MustParseAddrPort("10.0.0.1:4189")}}, keyed); err == nil {
		t.Error("a peer with no key was accepted inside a prefix with one")
	}
}

func TestPCEPS(t *testing.T) {
	ca, stranger := daemontest.NewAuthority(t), daemontest.NewAuthority(t)
	holding := func(issuer daemontest.Identity, addr string) func(*Config) {
		id := issuer.Issue(t, "pce", func(c *x509.Certificate) {
			c.IPAddresses, c.DNSNames = []net.IP{net.ParseIP(addr)}, []string{"pce.test"}
		})
		pair, err := tls.LoadX509KeyPair(id.CertFile, id.KeyFile)
		return func(c *Config) {
			c.TLS = func() (*tls.Config, error) {
				return &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: id.ClientConfig(ca).RootCAs}, err
			}
		}
	}
	goodServer, goodClient, on := holding(ca, "127.0.0.1"), holding(ca, "127.0.0.2"), Security{TLS: true}
	for name, c := range map[string]struct {
		server, client     func(*Config)
		atServer, atClient Security
		fault              string
	}{
		"both trusted":           {goodServer, goodClient, on, on, ""},
		"with TCP-MD5 and names": {holding(ca, "::9"), holding(ca, "::9"), Security{"k", true, "pce.test"}, Security{"k", true, "pce.test"}, ""},
		"an unknown server":      {holding(stranger, "127.0.0.1"), goodClient, on, on, "TLS handshake"},
		"an unknown client":      {goodServer, holding(stranger, "127.0.0.2"), on, on, "TLS handshake"},
		"another server's name":  {holding(ca, "127.0.0.9"), goodClient, on, on, "not 127.0.0.1"},
		"another client's name":  {goodServer, holding(ca, "127.0.0.9"), on, on, "not 127.0.0.2"},
		"a client without TLS":   {goodServer, goodClient, on, Security{}, "PCEP error 1/1"},
		"a server without TLS":   {goodServer, goodClient, Security{}, on, "PCEP error 25/4"},
	} {
		t.Run(name, func(t *testing.T) {
			server, client := listen(t, "127.0.0.1:0", c.server), listen(t, "127.0.0.2:0", c.client)
			server.allow(t, []Peer{{Addr: client.Addr(), Connect: Passive, Security: c.atServer}})
			client.allow(t, []Peer{{Addr: server.Addr(), Connect: OnDemand, Security: c.atClient}})
			err := client.echo(t, server.Addr().Addr())
			if (err == nil) != (c.fault == "") || err == nil && !client.Established(server.Addr().Addr()).TLS {
				t.Fatalf("got %v", err)
			}
			daemontest.Eventually(t, c.fault, func() bool { return server.saw(c.fault) || err != nil && strings.Contains(err.Error(), c.fault) })
		})
	}
}
