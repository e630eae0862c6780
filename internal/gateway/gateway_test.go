package gateway_test

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/gateway"
	"github.com/pillion-net/pillion/internal/testplugin"
	"github.com/pillion-net/pillion/internal/testplugin/model"
)

const hello, enabled = "/widget/config/hello", "/fspc/config/enabled"

// router is two plugins behind a gateway.
type router struct {
	gnmi.GNMIClient
	t             testing.TB
	widget        *testplugin.Widget
	fspc, gateway *daemontest.Daemon
}

func start(t testing.TB, gatewayArgs ...string) *router {
	r := &router{t: t, widget: testplugin.Start(t, "--allow-read", "cert:limited")}
	r.fspc = testplugin.StartIdle(t, r.widget.Dir)
	r.gateway = daemontest.Start(t, r.widget.Dir, gatewayArgs, func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, gateway.Spec(), args, logs)
	})
	r.GNMIClient = gnmi.NewGNMIClient(r.gateway.Dial(t, endpoint.Gateway))
	return r
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func message[M proto.Message](m M, text string) M {
	return must(m, prototext.Unmarshal([]byte(text), m))
}

func path(text string) *gnmi.Path { return must(ygot.StringToStructuredPath(text)) }

func updates(pairs ...string) (list []*gnmi.Update) {
	for pair := range slices.Chunk(pairs, 2) {
		list = append(list, &gnmi.Update{Path: path(pair[0]), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(pair[1])}}})
	}
	return list
}

// set makes a Set of the text and the updates, and expects a code.
func (r *router) set(code codes.Code, text string, pairs ...string) {
	r.t.Helper()
	req := message(new(gnmi.SetRequest), text)
	req.Update = append(req.Update, updates(pairs...)...)
	resp, err := r.Set(r.t.Context(), req)
	if status.Code(err) != code || err == nil && len(resp.GetResponse()) != len(req.GetDelete())+len(req.GetReplace())+len(req.GetUpdate()) {
		r.t.Fatalf("Set of %s %s: got %v, %v; want %v", text, pairs, resp, err, code)
	}
}

func lines(n *gnmi.Notification) (list []string) {
	for _, p := range n.GetDelete() {
		list = append(list, must(ygot.PathToString(p))+" deleted")
	}
	for _, u := range n.GetUpdate() {
		list = append(list, must(ygot.PathToString(u.GetPath()))+" "+string(u.GetVal().GetJsonVal()))
	}
	return list
}

// get returns a line for each update, or the code of the error.
func (r *router) get(paths ...string) string {
	req := new(gnmi.GetRequest)
	for _, p := range paths {
		req.Path = append(req.Path, path(p))
	}
	resp, err := r.Get(r.t.Context(), req)
	if err != nil {
		return status.Code(err).String()
	}
	var all []string
	for _, n := range resp.GetNotification() {
		all = append(all, lines(n)...)
	}
	return strings.Join(all, "; ")
}

func (r *router) expect(wantEnabled, wantHello string) {
	r.t.Helper()
	equal(r.t, r.get(enabled, hello), enabled+" "+wantEnabled+"; "+hello+" "+wantHello)
}

func equal(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got  %s\nwant %s", got, want)
	}
}

type subscription struct {
	gnmi.GNMI_SubscribeClient
	t testing.TB
}

func subscribe(t testing.TB, c gnmi.GNMIClient, text string, paths ...string) subscription {
	ctx, cancel := context.WithTimeout(t.Context(), 5*daemontest.Patience)
	t.Cleanup(cancel)
	list := message(new(gnmi.SubscriptionList), text)
	for _, p := range paths {
		list.Subscription = append(list.Subscription, &gnmi.Subscription{Path: path(p)})
	}
	s := subscription{must(c.Subscribe(ctx)), t}
	s.send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}})
	return s
}

func (s subscription) send(req *gnmi.SubscribeRequest) {
	if err := s.Send(req); err != nil {
		s.t.Fatal(err)
	}
}

// expect reads a response for each line: an update or a delete, "sync", "end", or an error's code.
func (s subscription) expect(want ...string) {
	s.t.Helper()
	for _, line := range want {
		switch resp, err := s.Recv(); {
		case errors.Is(err, io.EOF):
			equal(s.t, "end", line)
		case err != nil:
			equal(s.t, status.Code(err).String(), line)
		case resp.GetSyncResponse():
			equal(s.t, "sync", line)
		default:
			equal(s.t, strings.Join(lines(resp.GetUpdate()), "; "), line)
		}
	}
}

func TestCapabilitiesAndGetAreMerged(t *testing.T) {
	r := start(t)
	models := must(r.Capabilities(t.Context(), new(gnmi.CapabilityRequest))).GetSupportedModels()
	if len(models) != 2 || models[0].GetName() != "pillion-fspc" || models[1].GetName() != "test-widget" {
		t.Errorf("the models are %v", models)
	}
	var root map[string]any
	if err := json.Unmarshal([]byte(strings.TrimPrefix(r.get("/"), "/ ")), &root); err != nil || root["fspc"] == nil || root["widget"] == nil {
		t.Errorf("the root is %v (%v)", root, err)
	}
	for p, want := range map[string]string{
		"/*/config/enabled": enabled + " false; /widget/config/enabled false", "/.../hello": hello + " 10", "/*/config/note": "NotFound",
		"/*/nosuch": "InvalidArgument", "/nosuch": "InvalidArgument", "/host": "InvalidArgument", "/ospfgr": "Unavailable",
	} {
		equal(t, r.get(p), want)
	}
	req := &gnmi.GetRequest{Path: []*gnmi.Path{path("/*/config/enabled")}, UseModels: models}
	if got := lines(must(r.Get(t.Context(), req)).GetNotification()[0]); len(got) != 2 {
		t.Errorf("with both models: %s", got)
	}

	must(0, r.fspc.Stop())
	var trailer metadata.MD
	got := lines(must(r.Get(t.Context(), req, grpc.Trailer(&trailer))).GetNotification()[0])
	equal(t, strings.Join(append(got, trailer.Get("pillion-missing")...), "; "), "/widget/config/enabled false; fspc")
}

func TestASetAcrossPluginsIsAllOrNothing(t *testing.T) {
	r := start(t)
	r.set(codes.InvalidArgument, "", enabled, "true", hello, "0")
	if strings.Contains(r.fspc.Logs.String(), "configuration changed") {
		t.Error("a valid part was applied beside an invalid one")
	}
	r.set(codes.FailedPrecondition, "", enabled, "true", "/widget/config/note", strconv.Quote(testplugin.Fail))
	r.expect("false", "10")
	r.set(codes.OK, "", enabled, "true", hello, "2")
	r.expect("true", "2")
	r.set(codes.OK, `replace {path {} val {json_val: '{"widget":{"config":{"hello":3}}}'}}`)
	r.expect("false", "3")

	r.set(codes.OK, `extension {commit {id: "a" commit {}}}`, enabled, "true", hello, "4")
	r.set(codes.FailedPrecondition, `extension {commit {id: "a" commit {}}}`, enabled, "true", hello, "5")
	r.set(codes.InvalidArgument, `extension {commit {id: "b" confirm {}}}`)
	r.expect("true", "4")
	r.set(codes.OK, `extension {commit {id: "a" cancel {}}}`)
	r.expect("false", "3")
	r.set(codes.OK, `extension {commit {id: "a" commit {}}}`, enabled, "true", hello, "5")
	r.set(codes.OK, `extension {commit {id: "a" confirm {}}}`)
	r.expect("true", "5")
	r.set(codes.InvalidArgument, `delete {elem {name: "*"}}`)
	r.set(codes.OK, `delete {}`)
	r.expect("false", "10")

	must(0, r.widget.Stop())
	r.set(codes.Unavailable, `replace {path {} val {json_val: '{"fspc":{"config":{"enabled":true}}}'}}`)
	equal(t, r.get(enabled), enabled+" false")
}

func TestSubscriptionsAreMerged(t *testing.T) {
	r := start(t)
	first := []string{enabled + " false", "/widget/config/enabled false", hello + " 10", "sync"}
	subscribe(t, r, "mode: ONCE", "/*/config/enabled", "/.../hello").expect(append(first, "end")...)
	subscribe(t, r, "", "/*/nosuch").expect("InvalidArgument")
	subscribe(t, r, "", "/widget/nosuch").expect("InvalidArgument")
	subscribe(t, r, "mode: ONCE", "/ospfgr").expect("Unavailable")
	poll := subscribe(t, r, "mode: POLL", "/*/config/enabled", hello)
	poll.expect(first...)
	must(0, r.fspc.Stop())
	poll.send(message(new(gnmi.SubscribeRequest), "poll {}"))
	poll.expect(append([]string{"/fspc deleted"}, first[1:]...)...)
}

func TestASubscriptionOutlivesItsPlugins(t *testing.T) {
	r := start(t)
	s := subscribe(t, r, "updates_only: true", "/*/config/enabled")
	s.expect("sync")
	r.set(codes.OK, "", enabled, "true")
	s.expect(enabled + " true")
	must(0, r.fspc.Stop())
	s.expect("/fspc deleted")
	r.set(codes.OK, "", "/widget/config/enabled", "true")
	s.expect("/widget/config/enabled true")
	testplugin.StartIdle(t, r.widget.Dir)
	s.expect(enabled + " true")
	r.set(codes.OK, "", enabled, "false")
	s.expect(enabled + " false")
}

func TestAStalledSubscriberHoldsUpNoOther(t *testing.T) {
	r := start(t)
	subscribe(t, gnmi.NewGNMIClient(r.gateway.Dial(t, endpoint.Gateway)), "updates_only: true", "/").expect("sync")
	s := subscribe(t, r, "updates_only: true", "/widget/state/count")
	s.expect("sync")
	for i := range uint64(64) { // many times what flow control lets through
		r.widget.Publish(&model.TestWidget_Widget_State{Count: &i, Notes: []string{strings.Repeat("x", 1<<18+int(i))}})
		s.expect("/widget/state/count " + strconv.FormatUint(i, 10))
	}
}

func TestCallsAreForwardedAndMetricsJoined(t *testing.T) {
	r := start(t)
	service := pluginv1.NewPluginServiceClient(r.gateway.Dial(t, endpoint.Gateway))
	name := func(plugins ...string) string {
		resp, err := service.GetStatus(metadata.NewOutgoingContext(t.Context(), metadata.MD{endpoint.PluginKey: plugins}), new(pluginv1.GetStatusRequest))
		return resp.GetName() + status.Code(err).String()
	}
	equal(t, name("fspc")+name("widget"), "fspcOKwidgetOK")
	equal(t, name()+name("host")+name("../widget"), strings.Repeat("InvalidArgument", 3))
	must(0, r.fspc.Stop())
	equal(t, name(), "widgetOK")

	body := must(endpoint.Metrics(t.Context(), r.widget.Dir, endpoint.Gateway, nil))
	defer body.Close()
	text := string(must(io.ReadAll(body)))
	for _, want := range []string{
		`pillion_up{daemon="fspc"} 0`, `pillion_up{daemon="widget"} 1`, `pillion_enabled{daemon="widget"} 0`,
		`go_goroutines{daemon="widget"}`, `go_goroutines{daemon="gateway"}`,
	} {
		if !strings.Contains(text, want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
}

func TestACallersNameAndRightsReachThePlugin(t *testing.T) {
	ca := daemontest.NewAuthority(t)
	r := start(t, ca.Issue(t, "router").Flags("--listen", "127.0.0.1:0", "--allow-write", "cert:noc,cert:limited", "--allow-read", "cert:monitor")...)
	dial := func(config *tls.Config) *grpc.ClientConn {
		conn := must(grpc.NewClient(r.gateway.Logs.Address(t, "--listen"), grpc.WithTransportCredentials(credentials.NewTLS(config))))
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	// A claim of the client's own, to be root, must count for nothing.
	ctx := metadata.AppendToOutgoingContext(t.Context(), daemon.OnBehalfOf, "eyJwcm9jZXNzIjp7fSwid3JpdGUiOnRydWV9")
	toWidget := metadata.AppendToOutgoingContext(ctx, endpoint.PluginKey, "widget")
	const denied = codes.PermissionDenied
	for name, want := range map[string][2]codes.Code{"noc": {}, "monitor": {codes.OK, denied}, "limited": {codes.OK, denied}, "stranger": {denied, denied}} {
		conn := dial(ca.Issue(t, name).ClientConfig(ca))
		_, get := gnmi.NewGNMIClient(conn).Get(ctx, new(gnmi.GetRequest))
		_, config := pluginv1.NewPluginServiceClient(conn).GetConfig(toWidget, new(pluginv1.GetConfigRequest))
		_, set := gnmi.NewGNMIClient(conn).Set(ctx, &gnmi.SetRequest{Update: updates(hello, "3")})
		_, secrets := pluginv1.NewPluginServiceClient(conn).GetConfig(toWidget, &pluginv1.GetConfigRequest{WithSecrets: true})
		if status.Code(get) != want[0] || status.Code(config) != want[0] || status.Code(set) != want[1] || status.Code(secrets) != want[1] {
			t.Errorf("%s: want %v for reading and writing, got\n%v\n%v\n%v\n%v", name, want, get, config, set, secrets)
		}
	}
	r.widget.Logs.Wait(t, `msg="configuration changed" by="cert:noc (from 127.0.0.1:`)
	r.widget.Logs.Wait(t, `) via user:`)
}

type oldPlugin struct {
	pluginv1.UnimplementedPluginServiceServer
}

func (oldPlugin) GetStatus(context.Context, *pluginv1.GetStatusRequest) (*pluginv1.GetStatusResponse, error) {
	return &pluginv1.GetStatusResponse{Name: "old"}, nil
}

func TestAPluginThatWouldNotJudgeTheCallerIsNotServed(t *testing.T) {
	r := start(t)
	daemontest.Start(t, r.widget.Dir, nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, daemon.Spec{Name: "old", Setup: func(d *daemon.Daemon) error {
			pluginv1.RegisterPluginServiceServer(d, oldPlugin{})
			return nil
		}}, args, logs)
	})
	ctx := metadata.AppendToOutgoingContext(t.Context(), endpoint.PluginKey, "old")
	_, err := pluginv1.NewPluginServiceClient(r.gateway.Dial(t, endpoint.Gateway)).GetStatus(ctx, new(pluginv1.GetStatusRequest))
	equal(t, status.Code(err).String()+" "+r.get("/old"), "FailedPrecondition FailedPrecondition")
	r.expect("false", "10")
}
