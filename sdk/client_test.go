package sdk_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/value"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/testplugin"
	"github.com/pillion-net/pillion/internal/testplugin/model"
)

// This file is the gNMI client of the package's tests.

type (
	widgetState = model.TestWidget_Widget_State
	peerState   = model.TestWidget_Widget_Peers_Peer_State
	route       = model.TestWidget_Widget_Routes_Route
	routeState  = model.TestWidget_Widget_Routes_Route_State
)

const (
	idle = model.TestWidget_Widget_State_Status_idle
	busy = model.TestWidget_Widget_State_Status_busy
)

type client struct {
	*testplugin.Widget
	t testing.TB
}

func start(t testing.TB, args ...string) client { return client{testplugin.Start(t, args...), t} }

func path(text string) *gnmi.Path {
	p, err := ygot.StringToStructuredPath(text)
	if err != nil {
		panic(err)
	}
	return p
}

// message reads a protobuf message from its text form.
func message[M proto.Message](m M, text string) M {
	if err := prototext.Unmarshal([]byte(text), m); err != nil {
		panic(err)
	}
	return m
}

// updates makes an update of each path and JSON value.
func updates(pairs ...string) (list []*gnmi.Update) {
	for pair := range slices.Chunk(pairs, 2) {
		list = append(list, &gnmi.Update{Path: path(pair[0]), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: []byte(pair[1])}}})
	}
	return list
}

func (c client) try(req *gnmi.SetRequest) error {
	_, err := c.GNMI.Set(context.Background(), req)
	return err
}

func (c client) must(req *gnmi.SetRequest) {
	c.t.Helper()
	if err := c.try(req); err != nil {
		c.t.Fatal(err)
	}
}

func (c client) set(pairs ...string) {
	c.t.Helper()
	c.must(&gnmi.SetRequest{Update: updates(pairs...)})
}

func (c client) delete(text string) {
	c.t.Helper()
	c.must(&gnmi.SetRequest{Delete: []*gnmi.Path{path(text)}})
}

// lines gives "PATH VALUE" for each update of a notification, and "PATH deleted" for each delete.
func lines(n *gnmi.Notification) (list []string) {
	text := func(p *gnmi.Path) string {
		s, _ := ygot.PathToString(p)
		return s
	}
	for _, p := range n.GetDelete() {
		list = append(list, text(p)+" deleted")
	}
	for _, u := range n.GetUpdate() {
		v := string(u.GetVal().GetJsonVal()) + string(u.GetVal().GetJsonIetfVal())
		if v == "" {
			scalar, _ := value.ToScalar(u.GetVal())
			v = fmt.Sprint(scalar)
		}
		list = append(list, text(u.GetPath())+" "+v)
	}
	return list
}

func (c client) getLines(req *gnmi.GetRequest) (list []string, _ error) {
	resp, err := c.GNMI.Get(context.Background(), req)
	for _, n := range resp.GetNotification() {
		list = append(list, lines(n)...)
	}
	return list, err
}

// get returns the plain JSON at a path, or "absent".
func (c client) get(text string) string {
	c.t.Helper()
	resp, err := c.GNMI.Get(context.Background(), &gnmi.GetRequest{Path: []*gnmi.Path{path(text)}})
	if status.Code(err) == codes.NotFound {
		return "absent"
	} else if err != nil {
		c.t.Fatal(err)
	}
	return string(resp.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonVal())
}

func (c client) expect(text, want string) {
	c.t.Helper()
	if got := c.get(text); got != want {
		c.t.Errorf("%s is %s, want %s", text, got, want)
	}
}

func expectLines(t testing.TB, got []string, want ...string) {
	t.Helper()
	if diff := cmp.Diff(strings.Join(want, "\n"), strings.Join(got, "\n")); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

func expectError(t testing.TB, err error, code codes.Code, text string) {
	t.Helper()
	if status.Code(err) != code || !strings.Contains(status.Convert(err).Message(), text) {
		t.Errorf("got %v\nwant %v with %q", err, code, text)
	}
}

type subscription struct {
	gnmi.GNMI_SubscribeClient
	t testing.TB
}

// subscribe sends a subscription list, given as text, and gives its subscriptions the paths.
func (c client) subscribe(list string, paths ...string) subscription {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 5*daemontest.Patience)
	c.t.Cleanup(cancel)
	l := message(new(gnmi.SubscriptionList), list)
	for i, p := range paths {
		if i == len(l.Subscription) {
			l.Subscription = append(l.Subscription, new(gnmi.Subscription))
		}
		l.Subscription[i].Path = path(p)
	}
	// A connection of its own, so that a stalled subscriber holds up only itself.
	stream, err := gnmi.NewGNMIClient(c.Dial(c.t, "widget")).Subscribe(ctx)
	if err == nil {
		err = stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: l}})
	}
	if err != nil && !errors.Is(err, io.EOF) { // EOF is a refusal, which Recv gives
		c.t.Fatal(err)
	}
	return subscription{stream, c.t}
}

// next returns the lines of the next response; that of a sync_response is "sync".
func (s subscription) next() []string {
	s.t.Helper()
	resp, err := s.Recv()
	if err != nil {
		s.t.Fatal(err)
	}
	if resp.GetSyncResponse() {
		return []string{"sync"}
	}
	return lines(resp.GetUpdate())
}

// expect reads as many lines as are wanted.
func (s subscription) expect(want ...string) {
	s.t.Helper()
	var got []string
	for len(got) < len(want) {
		got = append(got, s.next()...)
	}
	expectLines(s.t, got, want...)
}

// end reads to the end of the stream, and returns why it ended.
func (s subscription) end() error {
	for {
		if _, err := s.Recv(); err != nil {
			return err
		}
	}
}
