package session

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// recorder is a Handler. By default it answers a request with the request's own objects.
type recorder struct {
	request func(context.Context, *Session, pcep.Unit) (pcep.Unit, error)

	mu     sync.Mutex
	faults []string
	ups    int
}

func (r *recorder) Request(ctx context.Context, s *Session, u pcep.Unit) (pcep.Unit, error) {
	if r.request != nil {
		return r.request(ctx, s, u)
	}
	return u, nil
}

func (r *recorder) Notify(*Session, pcep.Notification) {}

func (r *recorder) Up(*Session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ups++
}

func (r *recorder) Fault(_ netip.Addr, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = append(r.faults, err.Error())
}

func (r *recorder) saw(text string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Contains(strings.Join(r.faults, "\n"), text)
}

func neverAnswers(ctx context.Context, _ *Session, u pcep.Unit) (pcep.Unit, error) {
	<-ctx.Done()
	return u, nil
}

// script is the far end of one session, on a pipe and a fake clock.
type script struct {
	*Session
	t     *testing.T
	far   net.Conn
	start time.Time
	heard chan string
	stop  context.CancelFunc
}

func newScript(t *testing.T, peer Peer, h Handler, changes ...func(*Timers)) *script {
	near, far := net.Pipe()
	cfg := &Config{Timers: DefaultTimers()}
	cfg.Timers.MinKeepalive = 10
	for _, change := range changes {
		change(&cfg.Timers)
	}
	ctx, stop := context.WithCancel(t.Context())
	s := &script{newSession(near, peer, false, cfg, h, &Counters{}), t, far, time.Now(), make(chan string, 2*MaxPending), stop}
	go func() {
		if s.handshake(ctx, peer, pcep.Open{Keepalive: 30, DeadTimer: 120}) == nil {
			_ = s.run(ctx)
		}
		near.Close()
	}()
	go func() {
		reader := newSession(far, Peer{}, true, cfg, nil, &Counters{})
		for {
			m, err := reader.read(far, time.Time{})
			if err != nil {
				s.heard <- "hung up"
				return
			}
			s.heard <- summary(m)
		}
	}()
	return s
}

// summary writes a message like "PCErr #7 18/1".
func summary(m pcep.Message) string {
	text := m.Type.String()
	for o := range m.Objects.All() {
		switch b, _ := o.Decode(); b := b.(type) {
		case pcep.Open:
			text += fmt.Sprintf(" %ds,%ds", b.Keepalive, b.DeadTimer)
		case pcep.RP:
			text += fmt.Sprintf(" #%d", b.ID)
		case pcep.Error:
			text += fmt.Sprintf(" %d/%d", b.Code>>8, b.Code&0xff)
		case pcep.Notification:
			text += fmt.Sprintf(" %d/%d", b.Event>>8, b.Event&0xff)
		case pcep.Close:
			text += fmt.Sprintf(" %d", b.Reason)
		case pcep.Objective:
			text += fmt.Sprintf(" of%d", b)
		}
	}
	return text
}

func (s *script) say(messages ...pcep.Message) {
	for _, m := range messages {
		b, _ := m.AppendBinary(nil)
		_, _ = s.far.Write(b)
	}
}

// hear checks all that has been sent since it was last called.
func (s *script) hear(want string) {
	s.t.Helper()
	synctest.Wait()
	var got []string
	for len(s.heard) > 0 {
		got = append(got, <-s.heard)
	}
	if strings.Join(got, "; ") != want {
		s.t.Errorf("after %v: heard %q, want %q", time.Since(s.start), strings.Join(got, "; "), want)
	}
}

func open(keepalive, dead uint8) pcep.Message {
	return pcep.NewMessage(pcep.MsgOpen, pcep.Open{Keepalive: keepalive, DeadTimer: dead})
}

func proposal(keepalive, dead uint8) pcep.Message {
	return pcep.NewMessage(pcep.MsgError, pcep.Error{Code: pcep.OpenNegotiable}, pcep.Open{Keepalive: keepalive, DeadTimer: dead})
}

var keepalive = pcep.Message{Type: pcep.MsgKeepalive}

func mandatory(t pcep.MessageType, bodies ...pcep.Body) pcep.Message {
	m := pcep.Message{Type: t}
	for _, b := range bodies {
		m.Objects = m.Objects.AppendMandatory(b)
	}
	return m
}

func request(bodies ...pcep.Body) pcep.Message { return mandatory(pcep.MsgRequest, bodies...) }

// rawRP returns the RP of request 1, with the given bytes as its TLVs.
func rawRP(tlvs ...byte) pcep.Object {
	return pcep.Object{Class: pcep.ClassRP, Type: 1, Data: append([]byte{0, 0, 0, 0, 0, 0, 0, 1}, tlvs...)}
}

// rawOpen returns an Open with the given bytes as its TLVs.
func rawOpen(tlvs ...byte) []pcep.Message {
	return []pcep.Message{pcep.NewMessage(pcep.MsgOpen, pcep.Object{Class: pcep.ClassOpen, Type: 1, Data: append([]byte{0x20, 30, 120, 0}, tlvs...)})}
}

func established(t *testing.T, h Handler) *script {
	s := newScript(t, Peer{}, h)
	s.say(open(30, 120), keepalive)
	s.hear("Open 30s,120s; Keepalive")
	return s
}

// The peer sends some messages and then waits. It must hear our Open, then the rest.
func TestOpening(t *testing.T) {
	ask := request(pcep.RP{ID: 1})
	pce := func(d pcep.Domain) pcep.Message {
		return pcep.NewMessage(pcep.MsgOpen, pcep.Open{Keepalive: 30, Features: pcep.FeatureSequential, Domain: d})
	}
	for name, c := range map[string]struct {
		domain pcep.Domain
		say    []pcep.Message
		wait   time.Duration
		want   string
	}{
		"plain":                   {say: []pcep.Message{open(30, 120), keepalive, ask}, want: "Keepalive; PCRep #1"},
		"no Open":                 {wait: time.Minute, want: "PCErr 1/2; hung up"},
		"no Keepalive":            {say: []pcep.Message{open(30, 120)}, wait: time.Minute, want: "Keepalive; PCErr 1/7; hung up"},
		"a request first":         {say: []pcep.Message{ask}, want: "PCErr 1/1; hung up"},
		"a Keepalive first":       {say: []pcep.Message{keepalive}, want: "PCErr 1/1; hung up"},
		"an empty Open":           {say: []pcep.Message{{Type: pcep.MsgOpen}}, want: "PCErr 1/1; hung up"},
		"two OPEN objects":        {say: []pcep.Message{pcep.NewMessage(pcep.MsgOpen, pcep.Open{}, pcep.Open{})}, want: "PCErr 1/1; hung up"},
		"no setup types":          {say: rawOpen(0, 34, 0, 4, 0, 0, 0, 0), want: "PCErr 10/11; hung up"},
		"no setup type in common": {say: rawOpen(0, 34, 0, 5, 0, 0, 0, 1, 3, 0, 0, 0), want: "PCErr 21/2; hung up"},
		"SR with no capability":   {say: rawOpen(0, 34, 0, 5, 0, 0, 0, 1, 1, 0, 0, 0), want: "PCErr 10/12; hung up"},
		"an MSD of 0":             {say: rawOpen(0, 34, 0, 16, 0, 0, 0, 1, 1, 0, 0, 0, 0, 26, 0, 4, 0, 0, 0, 0), want: "PCErr 10/21; hung up"},
		"StartTLS with no TLS":    {say: []pcep.Message{{Type: pcep.MsgStartTLS}}, want: "PCErr 25/4; hung up"},
		"we propose":              {say: []pcep.Message{open(1, 4), keepalive, open(10, 40), ask}, want: "PCErr 1/4 10s,40s; Keepalive; PCRep #1"},
		"dead before a keepalive": {say: []pcep.Message{open(100, 5)}, want: "PCErr 1/4 100s,255s"},
		"we propose in vain":      {say: []pcep.Message{open(1, 4), open(2, 8)}, want: "PCErr 1/4 10s,40s; PCErr 1/5; hung up"},
		"the peer proposes": {
			say: []pcep.Message{open(30, 120), proposal(20, 80), keepalive}, wait: 20 * time.Second, want: "Keepalive; Open 20s,80s; Keepalive",
		},
		"it proposes too little": {say: []pcep.Message{open(30, 120), proposal(1, 4)}, want: "Keepalive; PCErr 1/6; hung up"},
		"it proposes twice":      {say: []pcep.Message{proposal(20, 80), proposal(21, 84)}, want: "Open 20s,80s; PCErr 1/6; hung up"},
		"it refuses":             {say: []pcep.Message{pcep.NewMessage(pcep.MsgError, pcep.Error{Code: pcep.OpenUnacceptable})}, want: "hung up"},
		"the right domain":       {domain: pcep.AS(1), say: []pcep.Message{pce(pcep.AS(1))}, want: "Keepalive"},
		"the wrong domain":       {domain: pcep.AS(1), say: []pcep.Message{pce(pcep.AS(2))}, want: "PCErr 1/3; hung up"},
		"a peer that is no PCE":  {domain: pcep.AS(1), say: []pcep.Message{open(30, 120)}, want: "PCErr 1/3; hung up"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newScript(t, Peer{Domain: c.domain}, &recorder{})
				s.say(c.say...)
				time.Sleep(c.wait)
				s.hear("Open 30s,120s; " + c.want)
			})
		})
	}
}

// On an established session the peer sends some messages and then waits.
func TestEstablished(t *testing.T) {
	times := func(n int, m pcep.Message) (all []pcep.Message) {
		for range n {
			all = append(all, m)
		}
		return all
	}
	part := func(id uint32, more bool, of pcep.Objective) pcep.Message {
		return request(pcep.RP{ID: id, Fragment: more}, of)
	}
	ballast := request(pcep.RP{ID: 1, Fragment: true}, pcep.Object{Class: 99, Type: 1, Data: make([]byte, 60000)})
	for name, c := range map[string]struct {
		say  []pcep.Message
		wait time.Duration
		want string
	}{
		"silence for a while": {wait: 119 * time.Second, want: "Keepalive; Keepalive; Keepalive"},
		"a Close":             {say: []pcep.Message{pcep.NewMessage(pcep.MsgClose, pcep.Close{Reason: 1})}, want: "hung up"},
		"a second Open":       {say: []pcep.Message{open(30, 120)}, want: "PCErr 1/1; hung up"},
		"a late StartTLS":     {say: []pcep.Message{{Type: pcep.MsgStartTLS}}, want: "PCErr 25/1; hung up"},
		"a bad object length": {say: []pcep.Message{{Type: pcep.MsgRequest, Objects: pcep.Objects{2, 16, 0, 0}}}, want: "Close 3; hung up"},
		"unknown messages":    {say: times(5, pcep.Message{Type: 99}), want: strings.Repeat("PCErr 2/0; ", 5) + "Close 5; hung up"},
		"unknown replies":     {say: times(5, mandatory(pcep.MsgReply, pcep.RP{ID: 7})), want: strings.Repeat("PCErr #7 8/0; ", 5) + "Close 4; hung up"},
		"request ID 0":        {say: []pcep.Message{request(pcep.RP{})}, want: "PCErr #0 8/0"},
		"no RP":               {say: []pcep.Message{request(pcep.ShortestPathTree)}, want: "PCErr 6/1 6/3"},
		"END-POINTS alone":    {say: []pcep.Message{request(pcep.EndPoints{Source: netip.IPv6Loopback(), Leaves: []netip.Addr{netip.IPv6Loopback()}})}, want: "PCErr 6/1"},
		"a report":            {say: []pcep.Message{pcep.NewMessage(pcep.MsgReport, pcep.LSP{})}, want: "PCErr 19/5; Close 1; hung up"},
		"an update":           {say: []pcep.Message{{Type: pcep.MsgUpdate}}, want: "PCErr 2/0"},
		"a client's cancellation and overload, as if it were a PCE": {say: []pcep.Message{
			pcep.NewMessage(pcep.MsgNotification, pcep.RP{ID: 1}, pcep.Notification{Event: pcep.PCECancels}, pcep.Notification{Event: pcep.Overloaded}), request(pcep.RP{ID: 1}),
		}, want: "PCRep #1"},
		"an unknown TLV":           {say: []pcep.Message{request(rawRP(0x7f, 0x00, 0, 1, 9, 0, 0, 0))}, want: "PCRep #1"},
		"someone else's TLV 65522": {say: []pcep.Message{request(rawRP(0xff, 0xf2, 0, 4, 1, 2, 3, 4))}, want: "PCRep #1"},
		"someone else's TLV 65521": {say: []pcep.Message{request(rawRP(0xff, 0xf1, 0, 0))}, want: "PCRep #1"},
		"an optional RP":           {say: []pcep.Message{pcep.NewMessage(pcep.MsgRequest, pcep.RP{ID: 1})}, want: "PCErr #1 10/1"},
		"the same from pathd":      {say: []pcep.Message{pcep.NewMessage(pcep.MsgRequest, pcep.RP{ID: 1, Setup: pcep.SetupSR})}, want: "PCErr 10/1 #1 10/1"},
		"a mandatory SVEC": {
			say: []pcep.Message{request(pcep.Object{Class: pcep.ClassSVEC, Type: 1}, pcep.RP{ID: 1}, pcep.RP{ID: 2})}, want: "PCErr #1 4/1; PCErr #2 4/1",
		},
		"fragments, interleaved": {say: []pcep.Message{part(1, true, 1), part(2, true, 9), part(1, true, 2), part(1, false, 3)}, want: "PCRep #1 of1 of2 of3"},
		"a request over the limit": {
			say: append(times(300, ballast), part(1, false, 1), part(2, false, 2)), want: "PCErr #1 16/1; PCRep #2 of2",
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := established(t, &recorder{})
				s.say(c.say...)
				time.Sleep(c.wait)
				s.hear(c.want)
			})
		})
	}
}

func TestDeadTimerAndShutdown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := established(t, &recorder{})
		time.Sleep(100 * time.Second)
		s.say(keepalive)
		time.Sleep(119 * time.Second)
		s.hear(strings.Repeat("Keepalive; ", 6) + "Keepalive")
		time.Sleep(time.Second)
		s.hear("Close 2; hung up")

		// RFC 5440 §7.3: with no Keepalives there is no dead timer.
		s = newScript(t, Peer{}, &recorder{}, func(t *Timers) { t.MinKeepalive = 0 })
		s.say(open(0, 4), keepalive)
		time.Sleep(40 * time.Second)
		s.hear("Open 30s,120s; Keepalive; Keepalive")
		s.stop()

		s = established(t, &recorder{request: neverAnswers})
		s.say(request(pcep.RP{ID: 1}))
		s.stop()
		s.hear("Close 1; hung up")
	})
}

// The tail of a request whose head has timed out is not answered as if it were whole.
func TestLostFragment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := established(t, &recorder{})
		time.Sleep(time.Second)
		s.say(request(pcep.RP{ID: 4, Fragment: true}))
		time.Sleep(30 * time.Second)
		s.hear("Keepalive; PCErr #4 18/1")
		s.say(request(pcep.RP{ID: 4}))
		s.hear("")
	})
}

func TestTooManyUnfinishedRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := established(t, &recorder{})
		for id := range uint32(MaxPending) {
			s.say(request(pcep.RP{ID: id + 1, Fragment: true}))
		}
		s.hear("")
		s.say(request(pcep.RP{ID: MaxPending + 1, Fragment: true}))
		s.hear("Close 1; hung up")
	})
}

// A session, or the clients together, are 1 MiB short of their cap. Whole requests and fragments both count against it.
func TestHeldBytes(t *testing.T) {
	for _, others := range []struct{ session, clients int }{{maxHeldBytes - 1<<20, 0}, {0, maxClientBytes - 1<<20}} {
		synctest.Test(t, func(t *testing.T) {
			s := established(t, &recorder{request: neverAnswers})
			s.mu.Lock()
			s.held, s.clientBytes = others.session, new(atomic.Int64)
			s.clientBytes.Store(int64(others.clients))
			s.mu.Unlock()
			ask := func(id uint32, more bool) {
				s.say(request(pcep.RP{ID: id, Fragment: more}, pcep.Object{Class: 99, Type: 1, Data: make([]byte, 1<<15-4)}))
			}
			for id := range uint32(32) {
				ask(id+1, id%2 == 0)
			}
			s.hear("")
			ask(33, false)
			ask(34, true)
			s.hear("PCNtf #33 2/1 1/2; PCErr #34 16/1")
			s.say(pcep.NewMessage(pcep.MsgNotification, pcep.RP{ID: 1}, pcep.RP{ID: 2}, pcep.Notification{Event: pcep.ClientCancels}))
			s.hear("")
			ask(35, false)
			ask(36, true)
			s.hear("")
			s.stop()
			if s.hear("Close 1; hung up"); s.clientBytes.Load() != int64(others.clients) {
				t.Errorf("the session left %d bytes counted", s.clientBytes.Load()-int64(others.clients))
			}
		})
	}
}

// One request too many is refused at once, and a cancellation, in either order of its objects, makes room.
func TestOverloadAndCancellation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := established(t, &recorder{request: neverAnswers})
		for id := range uint32(MaxPending + 1) {
			s.say(request(pcep.RP{ID: id + 1}))
		}
		s.hear("PCNtf #1025 2/1 1/2")
		cancel := pcep.Notification{Event: pcep.ClientCancels}
		s.say(pcep.NewMessage(pcep.MsgNotification, pcep.RP{ID: 1}, cancel), pcep.NewMessage(pcep.MsgNotification, cancel, pcep.RP{ID: 2}))
		s.hear("")
		s.say(request(pcep.RP{ID: 2001}), request(pcep.RP{ID: 2002}), request(pcep.RP{ID: 2003}))
		s.hear("PCNtf #2003 2/1 1/2")
	})
}

var step = pcep.Unit{RP: pcep.RP{Step: pcep.Step{Kind: pcep.StepSequential}}}

func TestCall(t *testing.T) {
	notify := func(e pcep.Event) pcep.Message {
		return pcep.NewMessage(pcep.MsgNotification, pcep.RP{ID: 1}, pcep.Notification{Event: e})
	}
	reply := mandatory(pcep.MsgReply, pcep.RP{ID: 1})
	for name, c := range map[string]struct {
		every4s []pcep.Message
		want    string
	}{
		"a reply":               {[]pcep.Message{reply}, "4s <nil>"},
		"silence":               {[]pcep.Message{keepalive, reply}, "5s no answer in 5s"},
		"it waits for another":  {[]pcep.Message{notify(pcep.StillWaiting), notify(pcep.StillWaiting), reply}, "12s <nil>"},
		"it stops waiting":      {[]pcep.Message{notify(pcep.StillWaiting)}, "9s no answer in 5s"},
		"an error":              {[]pcep.Message{pcep.NewMessage(pcep.MsgError, pcep.RP{ID: 1}, pcep.Error{Code: pcep.PolicyViolation})}, "4s PCEP error 5/0 (policy violation)"},
		"it cancels":            {[]pcep.Message{notify(pcep.PCECancels)}, "4s the PCE cancelled the request"},
		"it is overloaded":      {[]pcep.Message{notify(pcep.Overloaded)}, "4s the PCE is overloaded"},
		"it closes the session": {[]pcep.Message{{Type: pcep.MsgClose}}, "4s the session ended: closed by the peer"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h := &recorder{}
				s := established(t, h)
				got := make(chan string, 1)
				go func() {
					_, err := s.Call(t.Context(), step)
					got <- fmt.Sprint(time.Since(s.start), " ", err)
				}()
				for _, m := range c.every4s {
					time.Sleep(4 * time.Second)
					s.say(m)
				}
				if got := <-got; got != c.want {
					t.Errorf("got %q, want %q", got, c.want)
				}
				if synctest.Wait(); h.saw("unknown request") {
					t.Error("a late reply was taken for an unknown one")
				}
			})
		})
	}
}

func TestAnOverloadedPeerIsLeftAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := established(t, &recorder{})
		s.say(pcep.NewMessage(pcep.MsgNotification, pcep.Notification{Event: pcep.Overloaded, Duration: 3 * time.Second}))
		synctest.Wait()
		if _, err := s.Call(t.Context(), step); !errors.Is(err, ErrOverloaded) {
			t.Error(err)
		}
		time.Sleep(3 * time.Second)
		_, _ = s.Call(t.Context(), step)
		s.hear("PCReq #1; PCNtf #1 1/1")
	})
}

// A PCE reports while it waits for another, and is silent while it is itself the delay.
func TestUpstream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScript(t, Peer{}, &recorder{request: func(_ context.Context, s *Session, u pcep.Unit) (pcep.Unit, error) {
			over := s.Upstream(u.RP).Wait()
			time.Sleep(2500 * time.Millisecond)
			over()
			time.Sleep(10 * time.Second)
			return u, nil
		}})
		s.say(pcep.NewMessage(pcep.MsgOpen, pcep.Open{Keepalive: 30, DeadTimer: 120, Features: pcep.FeatureSequential}), keepalive)
		s.hear("Open 30s,120s; Keepalive")
		s.say(request(pcep.RP{ID: 1, Step: pcep.Step{Kind: pcep.StepSequential, Patience: 4 * time.Second}}))
		time.Sleep(20 * time.Second)
		s.hear("PCNtf #1 252/1; PCNtf #1 252/1; PCRep #1")
	})
}

// playback is a connection on which the peer says some bytes and hangs up.
type playback struct {
	net.Conn
	said  bytes.Reader
	heard bytes.Buffer
}

func (p *playback) Read(b []byte) (int, error)     { return p.said.Read(b) }
func (p *playback) Write(b []byte) (int, error)    { return p.heard.Write(b) }
func (*playback) Close() error                     { return nil }
func (*playback) SetReadDeadline(time.Time) error  { return nil }
func (*playback) SetWriteDeadline(time.Time) error { return nil }

// Whatever a peer says, the session ends with the connection, holds nothing, and has sent only whole messages.
func FuzzConnection(f *testing.F) {
	for _, messages := range [][]pcep.Message{
		{open(30, 5), open(30, 120), proposal(20, 80), keepalive, request(pcep.RP{ID: 1}, pcep.ShortestPathTree), {Type: pcep.MsgClose}},
		{open(30, 120), keepalive, request(pcep.RP{ID: 1, Fragment: true}, pcep.ShortestPathTree), request(pcep.RP{ID: 1}), mandatory(pcep.MsgReply, pcep.RP{ID: 7})},
		{open(0, 0), keepalive, mandatory(pcep.MsgNotification, pcep.RP{ID: 1}, pcep.Notification{Event: pcep.ClientCancels}), proposal(1, 1)},
	} {
		var b []byte
		for _, m := range messages {
			b, _ = m.AppendBinary(b)
		}
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, said []byte) {
		conn, cfg := &playback{said: *bytes.NewReader(said)}, &Config{Timers: DefaultTimers()}
		s := newSession(conn, Peer{}, false, cfg, &recorder{}, &Counters{})
		if s.handshake(t.Context(), Peer{}, pcep.Open{}) == nil {
			_ = s.run(t.Context())
		}
		if s.held != 0 || len(s.requests) != 0 {
			t.Errorf("%d bytes and %d requests are still held", s.held, len(s.requests))
		}
		for conn.heard.Len() > 0 {
			if _, err := s.read(&conn.heard, time.Time{}); err != nil {
				t.Fatal(err)
			}
		}
	})
}
