package nonstop

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// standing returns a world in which x's daemon has just crashed.
func standing(t testing.TB) *world {
	w := newWorld(0)
	if err := w.runFor(5 * time.Second); err != nil {
		t.Fatal(err)
	}
	w.crash()
	return w
}

func (w *world) fromFirstNeighbor(t ospf.PacketType, body []byte) {
	w.machine.Receive(w.now, Packet{Address: addressOf(w.peers[0], x).Addr(), Type: t, Body: body})
}

func TestReasonsToGiveUp(t *testing.T) {
	for want, cause := range map[string]func(*world){
		"fell silent":                 func(w *world) { clear(w.routers) },
		"dropped the adjacency":       func(w *world) { w.fromFirstNeighbor(ospf.PacketHello, helloBody()) },
		"started its adjacency again": func(w *world) { w.fromFirstNeighbor(ospf.PacketDescription, ospf.Description{Initial: true}.Body()) },
		"does not have":               func(w *world) { w.fromFirstNeighbor(ospf.PacketRequest, ospf.RequestBody(routerKey(99))) },
		"another instance of this router's": func(w *world) {
			own := ospf.NewLSA(ospf.Header{Key: routerKey(x), Sequence: 9}, ospf.RouterLSA{}.Body())
			w.fromFirstNeighbor(ospf.PacketUpdate, ospf.UpdateBody(own))
		},
		"was withdrawn": func(w *world) { clear(w.routers[w.peers[0]].externals) },
		"other timers": func(w *world) {
			w.start()
			hello := ospf.HelloV2{Hello: ospf.Hello{Options: ospf.OptionExternal, Interval: time.Minute}}
			w.machine.Receive(w.now, Packet{DaemonSide: true, Type: ospf.PacketHello, Body: hello.Body()})
		},
	} {
		w := standing(t)
		cause(w)
		if err := w.runFor(modelDead + time.Second); err != nil || w.ended != GaveUp || !strings.Contains(w.reason, want) {
			t.Errorf("want %q; the machine ended in phase %d with %q: %v", want, w.ended, w.reason, err)
		}
	}
}

// The routes may not show a change from just before the crash.
func TestChangeBeforeTheCrash(t *testing.T) {
	w := newWorld(0)
	_ = w.runFor(5 * time.Second)
	clear(w.routers[w.ports[0].peer].externals)
	_ = w.runFor(3 * Tick)
	w.crash()
	if err := w.runFor(2 * Tick); err != nil || !strings.Contains(w.reason, "was withdrawn") {
		t.Errorf("the machine ended with %q: %v", w.reason, err)
	}
}

// A daemon that hung may still be Full, and would never get an LSA that was acknowledged for it.
func TestNothingIsAcknowledgedForAHungDaemon(t *testing.T) {
	for _, hung := range []bool{true, false} {
		w := standing(t)
		if hung {
			w.machine.SetDaemon(w.now, w.run, false)
		}
		w.addExternal(w.peers[0])
		_ = w.runFor(2 * time.Second)
		ports := w.routers[w.peers[0]].ports
		if waiting := len(ports[slices.IndexFunc(ports, func(p *port) bool { return p.peer == x })].unacked); (waiting > 0) != hung {
			t.Errorf("hung %t: %d LSAs are not acknowledged", hung, waiting)
		}
	}
}

// No packet from either side, in any phase, makes the machine panic or send one that does not parse.
func FuzzReceive(f *testing.F) {
	f.Add(uint8(3), false, uint8(ospf.PacketUpdate), ospf.UpdateBody(gate(1, 0)))
	f.Add(uint8(9), true, uint8(ospf.PacketDescription), append(ospf.Description{}.Body(), ospf.AckBody(gate(1, 0).Header)...))
	f.Fuzz(func(t *testing.T, steps uint8, daemonSide bool, kind uint8, body []byte) {
		w := standing(t)
		w.start()
		_ = w.runFor(time.Duration(steps%24) * Tick)
		m := w.machine
		if m == nil {
			return
		}
		m.Receive(w.now, Packet{DaemonSide: daemonSide, Address: addressOf(w.peers[0], x).Addr(), Type: ospf.PacketType(kind), Body: body})
		for _, p := range m.Step(w.now.Add(time.Second)) {
			if _, err := ospf.ParseUpdate(p.Body); p.Type == ospf.PacketUpdate && err != nil && !slices.Equal(p.Body, body) {
				t.Error(err)
			}
		}
	})
}
