package bgp

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

var loopback = ip("127.0.0.1")

// A rig is a Speaker with one peer, on loopback.
type rig struct {
	*testing.T
	*Speaker
	config Config
	logs   *daemontest.Log
}

// newRig listens on a port that the kernel picks. The peer is passive unless
// adjust says otherwise.
func newRig(t *testing.T, adjust func(*Config, *PeerConfig)) *rig {
	t.Helper()
	r := &rig{T: t, logs: &daemontest.Log{}, config: Config{Local: testLocal, ListenAddress: loopback, Peers: []PeerConfig{
		{ID: PeerID{Address: loopback}, AS: 65001, Passive: true, Families: []Family{cmcast4, cmcast6}, RIBOut: &RIBOut{}},
	}}}
	if adjust != nil {
		adjust(&r.config, r.peer())
	}
	r.Speaker = NewSpeaker(slog.New(slog.NewTextHandler(r.logs, nil)))
	t.Cleanup(func() { r.Close(false) })
	r.configure()
	return r
}

func (r *rig) peer() *PeerConfig { return &r.config.Peers[0] }
func (r *rig) status() Status    { return r.Status(r.peer().ID) }

func (r *rig) configure() []PeerID {
	r.Helper()
	ended, err := r.Configure(r.config)
	if err != nil {
		r.Fatal(err)
	}
	return ended
}

func (r *rig) address() netip.AddrPort {
	for _, l := range r.listeners {
		return netip.MustParseAddrPort(l.Addr().String())
	}
	panic("no listener")
}

// caller returns a rig that dials r.
func (r *rig) caller(adjust func(*Config, *PeerConfig)) *rig {
	return newRig(r.T, func(c *Config, p *PeerConfig) {
		c.AS, c.RouterID, p.AS, p.Port, p.Passive = r.peer().AS, ip("192.0.2.2"), r.config.AS, r.address().Port(), false
		if adjust != nil {
			adjust(c, p)
		}
	})
}

func (r *rig) next() Event {
	r.Helper()
	select {
	case e := <-r.Events():
		return e
	case <-time.After(daemontest.Patience):
		r.Fatalf("no event; %+v\n%s", r.status(), r.logs)
		return Event{}
	}
}

func (r *rig) up() *Session {
	r.Helper()
	e := r.next()
	if e.Up == nil {
		r.Fatalf("got %+v and %+v, want Up", e.Update, e.Down)
	}
	return e.Up
}

// down skips updates.
func (r *rig) down() *Down {
	r.Helper()
	for {
		if e := r.next(); e.Update == nil {
			if e.Down == nil {
				r.Fatal("Up came before Down")
			}
			return e.Down
		}
	}
}

// table reads updates up to the last End-of-RIB, and returns the routes.
func (r *rig) table(last Family) (routes []Route) {
	r.Helper()
	for {
		u := r.next().Update
		if u == nil {
			r.Fatal("the session changed")
		}
		if routes = append(routes, u.Routes...); u.EndOfRIB == last {
			return routes
		}
	}
}

// A script is the other end of a connection, played by hand.
type script struct {
	*testing.T
	net.Conn
	buf [maxMessage]byte
}

func newScript(t *testing.T, conn net.Conn, err error) *script {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(daemontest.Patience))
	return &script{T: t, Conn: conn}
}

func (r *rig) connect() *script {
	conn, err := net.Dial("tcp", r.address().String())
	return newScript(r.T, conn, err)
}

func (s *script) send(messages ...[]byte) {
	s.Helper()
	if _, err := s.Write(slices.Concat(messages...)); err != nil {
		s.Fatal(err)
	}
}

// expect skips other messages until one of that type.
func (s *script) expect(kind uint8) []byte {
	s.Helper()
	for {
		got, body, err := readMessage(s, &s.buf)
		if err != nil {
			s.Fatalf("waiting for type %d: %v", kind, err)
		}
		if got == kind {
			return body
		}
	}
}

// ending reads to the end, and returns the NOTIFICATION's code and subcode, or zeros.
func (s *script) ending() [2]uint8 {
	s.Helper()
	defer s.Close()
	for {
		_, _, err := readMessage(s, &s.buf)
		if n, ok := errors.AsType[*NotificationError](err); ok {
			return [2]uint8{n.Code, n.Subcode}
		}
		if op, ok := errors.AsType[*net.OpError](err); ok && op.Timeout() {
			s.Fatal(err)
		}
		if err != nil {
			return [2]uint8{}
		}
	}
}

func openFrom(id string, adjust func(*Local)) []byte {
	local := Local{AS: 65001, RouterID: ip(id), HoldTime: 90 * time.Second, RestartTime: time.Minute}
	if adjust != nil {
		adjust(&local)
	}
	return encodeOpen(local, []Family{cmcast4}, false, true)
}

func (r *rig) establish() *script {
	r.Helper()
	s := r.connect()
	s.send(openFrom("192.0.2.2", nil), keepalive)
	r.up()
	return s
}

// Two speakers with 4-byte ASes exchange a table, its changes, and on request
// all of it again.
func TestRoutesCrossASession(t *testing.T) {
	a := newRig(t, func(c *Config, p *PeerConfig) { c.AS, p.AS = 4200000001, 4200000002 })
	a.peer().RIBOut.Apply([]Route{{joinKey(1), namingAttrs}, {joinKey(2), namingAttrs}})
	b := a.caller(nil)
	if a.up(); len(b.up().Families) != 2 || len(a.table(cmcast6)) != 0 {
		t.Fatal("wrong families or routes")
	}
	if got := b.table(cmcast6); len(got) != 2 || got[0].Attrs.NextHop != loopback {
		t.Fatalf("got %+v", got)
	}
	a.peer().RIBOut.Apply([]Route{{joinKey(1), nil}, {joinKey(2), namingAttrs}, {joinKey(3), nil}})
	if got := b.next().Update.Routes; !slices.Equal(got, []Route{{joinKey(1), nil}}) {
		t.Fatalf("got %+v, want only the withdrawal", got)
	}
	if err := b.Refresh(b.peer().ID); err != nil {
		t.Fatal(err)
	}
	if got := b.next().Update.Routes; len(got) != 1 || got[0].Key != joinKey(2) {
		t.Fatalf("after the refresh: %+v", got)
	}
	if ended := a.configure(); len(ended) != 0 || a.status().State != Established {
		t.Errorf("the same configuration ended %v", ended)
	}
}

func TestRestartingSpeakerHoldsBack(t *testing.T) {
	a := newRig(t, func(_ *Config, p *PeerConfig) { p.Preserved = true; p.RIBOut.SetStage(Held) })
	ribOut := a.peer().RIBOut
	ribOut.Apply([]Route{{joinKey(1), namingAttrs}})
	b := a.caller(nil)
	if s := b.up(); !s.Restarting || len(s.Preserved) != 2 || s.RestartTime != time.Minute {
		t.Fatalf("the restarting side says %+v", s)
	}
	if s := a.up(); s.Restarting || len(s.Preserved) != 0 {
		t.Fatalf("the fresh side says %+v", s)
	}
	a.table(cmcast6)
	// Had route 1 been sent while held, it would now come before its withdrawal.
	ribOut.Apply([]Route{{joinKey(1), nil}})
	ribOut.SetStage(Partial)
	if u := b.next().Update; !slices.Equal(u.Routes, []Route{{joinKey(1), nil}}) {
		t.Fatalf("got %+v", u)
	}
	ribOut.Apply([]Route{{joinKey(2), namingAttrs}})
	if u := b.next().Update; len(u.Routes) != 1 {
		t.Fatalf("got %+v, want route 2 before End-of-RIB", u)
	}
	ribOut.SetStage(Complete)
	b.table(cmcast6)
	a.Close(true)
	if !b.down().Silent {
		t.Errorf("a restart ended with %s", b.status().LastError)
	}
}

func TestBadOpenings(t *testing.T) {
	good := openFrom("192.0.2.2", nil)
	patched := func(offset int, value byte) []byte {
		b := slices.Clone(good)
		b[offset] = value
		return b
	}
	r := newRig(t, nil)
	for name, c := range map[string]struct {
		send []byte
		want [2]uint8
	}{
		"marker":                {patched(0, 0), [2]uint8{1, 1}},
		"length":                {patched(16, 0x20), [2]uint8{1, 2}},
		"type":                  {patched(18, 9), [2]uint8{1, 3}},
		"version":               {patched(19, 3), [2]uint8{2, 1}},
		"AS":                    {openFrom("192.0.2.2", func(l *Local) { l.AS = 7 }), [2]uint8{2, 2}},
		"identifier":            {openFrom("0.0.0.0", nil), [2]uint8{2, 3}},
		"optional parameter":    {patched(29, 1), [2]uint8{2, 4}},
		"hold time":             {openFrom("192.0.2.2", func(l *Local) { l.HoldTime = 2 * time.Second }), [2]uint8{2, 6}},
		"AS 0":                  {openFrom("192.0.2.2", func(l *Local) { l.AS = 0 }), [2]uint8{2, 2}},
		"parameters' length":    {patched(28, 1), [2]uint8{2, 0}},
		"KEEPALIVE first":       {keepalive, [2]uint8{5, 1}},
		"UPDATE in OpenConfirm": {slices.Concat(good, encodeEndOfRIB(cmcast4)), [2]uint8{5, 2}},
	} {
		s := r.connect()
		if s.send(c.send); s.ending() != c.want {
			t.Errorf("%s: want NOTIFICATION %v; last error: %s", name, c.want, r.status().LastError)
		}
	}
}

// The extended form of RFC 9072 is read, and a capability that we do not use may hold anything.
func TestOpenOfAnotherSpeaker(t *testing.T) {
	const capabilities = "0104 0001 00f1" + "4104 0000fde9" + "4900" + "4503 000001" + "4b01 ff" + "f000"
	for name, parameters := range map[string]string{"plain": "1a 02 18", "extended": "ff ff 001b 02 0018"} {
		s, err := negotiate(unhex("04 fde9 005a c0000202"+parameters+capabilities), testLocal, &PeerConfig{AS: 65001, Families: []Family{cmcast4, cmcast6}})
		if err != nil || !s.as4 || !slices.Equal(s.Families, []Family{cmcast4}) {
			t.Errorf("%s: %+v, %v", name, s, err)
		}
	}
}

func TestShutdownCommunicationIsShown(t *testing.T) {
	r := newRig(t, nil)
	r.establish().send(frame(packet.BGP_MSG_NOTIFICATION, []byte("\x06\x02\x0cback at\n9:00")))
	if r.down(); !strings.HasSuffix(r.status().LastError, `: "back at\n9:00"`) {
		t.Errorf("got %q", r.status().LastError)
	}
}

func TestEndsOfASession(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(*rig, *script)
		want [2]uint8
	}{
		"second OPEN": {func(_ *rig, s *script) { s.send(openFrom("192.0.2.2", nil)) }, [2]uint8{5, 3}},
		"bad UPDATE":  {func(_ *rig, s *script) { s.send(frame(packet.BGP_MSG_UPDATE, updateBody("800e03 000101"))) }, [2]uint8{3, 9}},
		"route limit": {func(r *rig, _ *script) { r.RefuseRoutes(r.peer().ID, 5) }, [2]uint8{6, 1}},
		"reset":       {func(r *rig, _ *script) { r.Reset(r.peer().ID) }, [2]uint8{6, 4}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, nil)
			s := r.establish()
			c.act(r, s)
			if got, down := s.ending(), r.down(); got != c.want || down.Silent {
				t.Errorf("NOTIFICATION %v and %+v, want %v", got, down, c.want)
			}
			if name == "route limit" && (r.connect().ending() != [2]uint8{} || r.status().State != Idle) {
				t.Errorf("the peer is not shut out: %+v", r.status())
			}
		})
	}
}

func TestChangedAndRemovedPeersAreTold(t *testing.T) {
	r := newRig(t, nil)
	s := r.establish()
	r.peer().Families = []Family{cmcast4}
	if ended := r.configure(); len(ended) != 1 || s.ending() != [2]uint8{6, 6} {
		t.Errorf("a change ended %v", ended)
	}
	s = r.establish()
	r.config.Peers = nil
	if ended := r.configure(); len(ended) != 1 || s.ending() != [2]uint8{6, 3} || len(r.listeners) > 0 {
		t.Errorf("a removal ended %v", ended)
	}
}

func TestHoldTimer(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	s := r.connect()
	s.send(openFrom("192.0.2.2", func(l *Local) { l.HoldTime = 3 * time.Second }), keepalive)
	if r.up().HoldTime != 3*time.Second || s.ending() != [2]uint8{4, 0} || r.down().Silent {
		t.Errorf("got %+v", r.status())
	}
}

// stalling returns a rig with shorter timeouts. A peer takes them when it is configured.
func stalling(t *testing.T, shorter timeouts) *rig {
	r := newRig(t, nil)
	r.timeouts = shorter
	r.config.HoldTime += time.Second
	r.configure()
	return r
}

func TestAPeerThatSendsNoOpenIsDropped(t *testing.T) {
	r := stalling(t, timeouts{open: 50 * time.Millisecond, send: time.Hour})
	if got := r.connect().ending(); got != [2]uint8{4, 0} {
		t.Errorf("it ended with %v", got)
	}
}

func TestAPeerThatDoesNotReadIsDropped(t *testing.T) {
	t.Parallel()
	r := stalling(t, timeouts{open: time.Hour, send: time.Second})
	r.establish()
	for deadline := time.Now().Add(daemontest.Patience); time.Now().Before(deadline); {
		// Each route has attributes of its own, and so an UPDATE, to fill the sockets sooner.
		var routes []Route
		for n := range 1000 {
			routes = append(routes, Route{Key: joinKey(n)}, Route{joinKey(n), new(*namingAttrs)})
		}
		r.peer().RIBOut.Apply(routes)
		select {
		case e := <-r.Events():
			if why := r.status().LastError; e.Down == nil || !strings.Contains(why, os.ErrDeadlineExceeded.Error()) {
				t.Fatalf("got %+v; last error: %s", e, why)
			}
			return
		case <-time.After(5 * time.Millisecond):
		}
	}
	t.Error("the session is still up")
}

func TestMalformedRouteIsWithdrawnAndLogged(t *testing.T) {
	r := newRig(t, nil)
	r.establish().send(frame(packet.BGP_MSG_UPDATE, updateBody("800e21 0001f1 040a000002 00 020a 180a010001 20e8000002"+joinHex+originHex+pathHex)))
	if u := r.next().Update; !slices.Equal(u.Routes, []Route{{joinKey(1), nil}}) {
		t.Errorf("got %+v", u)
	}
	r.logs.Wait(t, "source length 24 in an ipv4 route")
	r.logs.Wait(t, "the peer lacks an address family")
	if s := r.status(); s.Malformed != 1 || s.State != Established {
		t.Errorf("got %+v", s)
	}
}

// crossed returns a rig that has dialled and has been dialled, with both
// connections in OpenSent, and the listener that took its dial.
func crossed(t *testing.T) (r *rig, ours, theirs *script, listener *net.TCPListener) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: loopback.AsSlice()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	r = newRig(t, func(_ *Config, p *PeerConfig) {
		p.Passive, p.Port = false, netip.MustParseAddrPort(listener.Addr().String()).Port()
	})
	conn, err := listener.Accept()
	ours, theirs = newScript(t, conn, err), r.connect()
	// Only its OPEN shows that the speaker has taken a connection up.
	ours.expect(packet.BGP_MSG_OPEN)
	theirs.expect(packet.BGP_MSG_OPEN)
	return r, ours, theirs, listener
}

// dialledAt sets when the speaker's connections began, so that the test's own pace does not count.
func (r *rig) dialledAt(at time.Time) {
	p := r.peers[r.peer().ID]
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.connections {
		c.began = at
	}
}

const lowerID, higherID = "192.0.1.1", "192.0.3.1" // than testLocal's

// Of two connections, the one made by the higher identifier stays (RFC 4271
// §6.8), whichever gets its OPEN first.
func TestCollision(t *testing.T) {
	for _, c := range []struct {
		id        string
		oursFirst bool
	}{{lowerID, true}, {higherID, true}, {higherID, false}} {
		r, ours, theirs, _ := crossed(t)
		first, second, winner, loser := ours, theirs, ours, theirs
		if !c.oursFirst {
			first, second = theirs, ours
		}
		if c.id == higherID {
			winner, loser = theirs, ours
		}
		first.send(openFrom(c.id, nil))
		first.expect(packet.BGP_MSG_KEEPALIVE)
		second.send(openFrom(c.id, nil))
		if got := loser.ending(); got != [2]uint8{6, 7} {
			t.Fatalf("%+v: the loser got %v", c, got)
		}
		winner.send(keepalive)
		r.up()
		winner.expect(packet.BGP_MSG_UPDATE)
	}
}

// While our dial is under way and would win, the peer gets no KEEPALIVE on its
// own connection, which would bring up a session that cannot last.
func TestDoomedConnectionIsNeverConfirmed(t *testing.T) {
	r, ours, theirs, _ := crossed(t)
	r.dialledAt(time.Now().Add(time.Hour))
	theirs.send(openFrom(lowerID, nil), keepalive)
	_, _, err := readMessage(theirs, &theirs.buf)
	if n, ok := errors.AsType[*NotificationError](err); !ok || n.Subcode != errCollision.Subcode {
		t.Fatalf("the answer to their OPEN is no Cease: %v", err)
	}
	ours.send(openFrom(lowerID, nil), keepalive)
	r.up()

	// A dial that gets no answer does not keep the peer out.
	r, _, theirs, _ = crossed(t)
	r.dialledAt(time.Now().Add(-connectTimeout))
	theirs.send(openFrom(lowerID, nil), keepalive)
	r.up()
}

// Two speakers that dial each other at the same moment each see one session.
func TestSimultaneousDials(t *testing.T) {
	for range 50 {
		a := newRig(t, nil)
		b := a.caller(func(_ *Config, p *PeerConfig) { p.Passive = true })
		var dials sync.WaitGroup
		for _, pair := range [][2]*rig{{a, b}, {b, a}} {
			dials.Go(func() {
				if tcp, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(pair[1].address())); err == nil {
					pair[0].peers[pair[0].peer().ID].adopt(tcp, true)
				}
			})
		}
		dials.Wait()
		a.up()
		b.up()
		a.table(cmcast6)
		b.table(cmcast6)
		for _, r := range []*rig{a, b} {
			p := r.peers[r.peer().ID]
			daemontest.Eventually(t, "the collision's end", func() bool {
				p.mu.Lock()
				defer p.mu.Unlock()
				return len(p.connections) <= 1
			})
		}
		if sa, sb := a.status(), b.status(); sa.State != Established || sb.State != Established || sa.Sessions+sb.Sessions != 2 {
			t.Fatalf("got %+v and %+v", sa, sb)
		}
		a.Close(true)
		b.Close(true)
	}
}

// A peer that restarted before we saw its connection die replaces its session
// (RFC 4724 §4.2). One without graceful restart loses the new connection.
func TestNewConnectionWhileEstablished(t *testing.T) {
	r := newRig(t, nil)
	old := r.establish()
	r.connect().send(openFrom("192.0.2.2", func(l *Local) { l.RestartTime = 0 }), keepalive)
	if !r.down().Silent || old.ending() != [2]uint8{} {
		t.Errorf("the old session ended with %s", r.status().LastError)
	}
	r.up()
	third := r.connect()
	if third.send(openFrom("192.0.2.2", nil)); third.ending() != [2]uint8{6, 7} || r.status().Sessions != 2 {
		t.Errorf("got %+v", r.status())
	}
}

// The late half of a collision is no restart: it must not cost the session,
// and with it the routes that are still stale.
func TestLateHalfOfACollision(t *testing.T) {
	r, ours, late, listener := crossed(t)
	ours.send(openFrom(lowerID, nil), keepalive)
	r.up()
	if late.send(openFrom(lowerID, nil), keepalive); late.ending() != [2]uint8{6, 7} {
		t.Error("a connection from before the session was not refused")
	}

	// One that we accept only now is for the peer to refuse.
	late = r.connect()
	late.send(openFrom(lowerID, nil))
	late.expect(packet.BGP_MSG_KEEPALIVE)
	late.send(frame(packet.BGP_MSG_NOTIFICATION, []byte{6, 7}))
	late.ending()

	// Nor does a dial of ours that ends late say anything.
	dialled, err := net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	if err != nil {
		t.Fatal(err)
	}
	r.peers[r.peer().ID].adopt(dialled, true)
	conn, err := listener.Accept()
	if n, err := newScript(t, conn, err).Read(make([]byte, 1)); n != 0 || !errors.Is(err, io.EOF) {
		t.Errorf("read %d bytes, %v", n, err)
	}
	if s := r.status(); s.State != Established || s.Sessions != 1 {
		t.Errorf("got %+v", s)
	}
}

// Each connection that a peer opens and leaves silent ends the one before, and
// none disturbs its session.
func TestConnectionsDoNotPileUp(t *testing.T) {
	r := newRig(t, nil)
	r.establish()
	var before *script
	for range 20 {
		s := r.connect()
		if s.expect(packet.BGP_MSG_OPEN); before != nil {
			before.ending()
		}
		before = s
	}
	if s := r.status(); s.State != Established || s.Sessions != 1 {
		t.Errorf("got %+v", s)
	}
}

// However often a peer asks for our routes, or they change, while it does not
// read, each waits for it once.
func TestRefreshesAreMerged(t *testing.T) {
	o := &RIBOut{}
	o.Apply([]Route{{joinKey(1), namingAttrs}, {joinKey(2), namingAttrs}})
	f := o.attach(&Session{Families: []Family{cmcast4}})
	o.take(f)
	for n := range 1000 {
		o.resend(f, Family{cmcast4.AFI, uint8(n)})
		o.Apply([]Route{{joinKey(3), namingAttrs}, {joinKey(2), nil}, {joinKey(3), nil}, {joinKey(2), namingAttrs}})
	}
	if routes, _ := o.take(f); len(routes) != 3 || routes[0] != (Route{Key: joinKey(3)}) {
		t.Errorf("got %+v", routes)
	}
}

func TestStrangerIsRefused(t *testing.T) {
	r := newRig(t, func(_ *Config, p *PeerConfig) { p.ID.Address = ip("127.0.0.2") })
	if n, err := r.connect().Read(make([]byte, 1)); n != 0 || !errors.Is(err, io.EOF) {
		t.Errorf("read %d bytes, %v", n, err)
	}
}

func TestWrongASIsReportedOnBothSides(t *testing.T) {
	a := newRig(t, nil)
	b := a.caller(func(c *Config, _ *PeerConfig) { c.AS = 7 })
	daemontest.Eventually(t, "the errors", func() bool {
		return strings.Contains(a.status().LastError, "expected 65001, received 7") && strings.Contains(b.status().LastError, "bad peer as")
	})
}
