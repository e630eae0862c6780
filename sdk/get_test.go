package sdk_test

import (
	"math"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/testing/protocmp"

	"github.com/pillion-net/pillion/internal/testplugin/model"
)

// populated has two configured peers, one that is only seen, and two routes.
func populated(t *testing.T) client {
	c := start(t)
	c.set("/widget/peers/peer[address=10.0.0.10]/config/as", "10", "/widget/peers/peer[address=10.0.0.9]/config/as", "9")
	c.Publish(&peerState{Up: new(true)}, "10.0.0.9")
	c.Publish(&peerState{Up: new(false)}, "10.0.0.77")
	c.Publish(&widgetState{Status: idle, Count: new(uint64(math.MaxUint64))})
	c.Publish(&routeState{Metric: new(uint32(5))}, "192.0.2.0/24", "1")
	c.Publish(&route{Prefix: new("192.0.2.0/24"), Table: new(uint32(2)), State: &routeState{Metric: new(uint32(6))}})
	return c
}

func TestCapabilities(t *testing.T) {
	got, err := start(t).GNMI.Capabilities(t.Context(), new(gnmi.CapabilityRequest))
	want := message(new(gnmi.CapabilityResponse), `supported_models {name: "test-widget" organization: "Pillion" version: "dev"}
		supported_encodings: [JSON, JSON_IETF, PROTO] gNMI_version: "0.10.0"`)
	if diff := cmp.Diff(want, got, protocmp.Transform()); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestGet(t *testing.T) {
	c := populated(t)
	const peer9, peer10, peer77 = "/widget/peers/peer[address=10.0.0.9]", "/widget/peers/peer[address=10.0.0.10]", "/widget/peers/peer[address=10.0.0.77]"
	for _, tc := range []struct {
		name, path, request string
		want                []string
	}{
		{"default", "/widget/config/hello", "", []string{"/widget/config/hello 10"}},
		{"default of a typedef", "/widget/config/mode", "", []string{`/widget/config/mode "slow"`}},
		{"JSON", "/widget/state", "", []string{`/widget/state {"count":18446744073709551615,"enabled":false,"status":"idle"}`}},
		{"JSON_IETF", "/widget/state", "encoding: JSON_IETF", []string{
			`/widget/state {"test-widget:count":"18446744073709551615","test-widget:enabled":false,"test-widget:status":"idle"}`,
		}},
		{"PROTO", "/widget/state", "encoding: PROTO", []string{
			"/widget/state/count 18446744073709551615", "/widget/state/enabled false", "/widget/state/status idle",
		}},
		{"prefix", "config/hello", `prefix {elem {name: "widget"}}`, []string{"/widget/config/hello 10"}},
		{"qualified names", "/test-widget:widget/test-widget:config/hello", "", []string{"/widget/config/hello 10"}},
		{"module as origin", "/widget/config/hello", `prefix {origin: "test-widget"}`, []string{"/widget/config/hello 10"}},
		{"openconfig origin", "/widget/config/hello", `prefix {origin: "openconfig"}`, []string{"/widget/config/hello 10"}},
		{"wildcard key", "/widget/peers/peer[address=*]/config/as", "", []string{peer9 + "/config/as 9", peer10 + "/config/as 10"}},
		{"omitted key", "/widget/peers/peer/state/up", "", []string{peer9 + "/state/up true", peer77 + "/state/up false"}},
		{"one key of two", "/widget/routes/route[table=2]/state/metric", "", []string{"/widget/routes/route[prefix=192.0.2.0/24][table=2]/state/metric 6"}},
		{"wildcard name", "/widget/*/enabled", "", []string{"/widget/config/enabled false", "/widget/state/enabled false"}},
		{"any depth", "/.../.../up", "", []string{peer9 + "/state/up true", peer77 + "/state/up false"}},
		{"any depth at the end", peer77 + "/state/...", "", []string{peer77 + `/state {"up":false}`}},
		{"all data", peer9, "", []string{
			peer9 + ` {"address":"10.0.0.9","config":{"address":"10.0.0.9","as":9,"weight":1},"state":{"address":"10.0.0.9","up":true}}`,
		}},
		{"config", "/widget/peers/peer", "type: CONFIG", []string{
			peer9 + ` {"address":"10.0.0.9","config":{"address":"10.0.0.9","as":9,"weight":1}}`,
			peer10 + ` {"address":"10.0.0.10","config":{"address":"10.0.0.10","as":10,"weight":1}}`,
		}},
		{"state", peer9, "type: STATE", []string{peer9 + ` {"address":"10.0.0.9","state":{"address":"10.0.0.9","up":true}}`}},
		{"operational", "/widget/peers", "type: OPERATIONAL", []string{
			`/widget/peers {"peer":[{"address":"10.0.0.9","state":{"up":true}},{"address":"10.0.0.77","state":{"up":false}}]}`,
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			req := message(new(gnmi.GetRequest), tc.request)
			req.Path = []*gnmi.Path{path(tc.path)}
			got, err := c.getLines(req)
			if err != nil {
				t.Fatal(err)
			}
			expectLines(t, got, tc.want...)
		})
	}
}

func TestGetErrors(t *testing.T) {
	c := populated(t)
	for _, tc := range []struct {
		path, request string
		code          codes.Code
		text          string
	}{
		{"/widget/config/name", "", codes.NotFound, "/widget/config/name"},
		{"/widget/peers/peer[address=10.9.9.9]", "", codes.NotFound, "10.9.9.9"},
		{"/widget/routes", "type: CONFIG", codes.NotFound, "/widget/routes"},
		{"/widget/config", "type: STATE", codes.NotFound, "/widget/config"},
		{"/widget/confg", "", codes.InvalidArgument, `/widget: "confg" is unknown here; expected one of areas, backup, config`},
		{"/other:widget", "", codes.InvalidArgument, "wrong module; expected test-widget"},
		{"/widget/config/hello/x", "", codes.InvalidArgument, "a leaf has nothing below it"},
		{"/widget/config[a=b]", "", codes.InvalidArgument, "takes no key"},
		{"/widget/peers/peer[name=x]", "", codes.InvalidArgument, `"name" is not a key; expected address`},
		{"/widget/peers/peer[address=x]", "", codes.InvalidArgument, "expected an IPv4 address"},
		{"/widget/.../nothing", "", codes.InvalidArgument, `nothing in the model matches "nothing"`},
		{"/widget", `prefix {origin: "cli"}`, codes.InvalidArgument, `origin "cli"`},
		{"/widget", "type: 9", codes.InvalidArgument, "data type"},
		{"/widget", "encoding: ASCII", codes.Unimplemented, "JSON JSON_IETF PROTO"},
		{"/widget", `use_models {name: "openconfig-bgp"}`, codes.Unimplemented, "openconfig-bgp"},
		{"/widget", `extension {history {}}`, codes.Unimplemented, "extensions"},
	} {
		req := message(new(gnmi.GetRequest), tc.request)
		req.Path = []*gnmi.Path{path(tc.path)}
		_, err := c.getLines(req)
		expectError(t, err, tc.code, tc.text)
	}
	_, err := c.getLines(&gnmi.GetRequest{Path: slices.Repeat([]*gnmi.Path{{}}, 1025)})
	expectError(t, err, codes.ResourceExhausted, "at most 1024 paths")
}

func TestTargetIsReflectedOnlyIfGiven(t *testing.T) {
	c := start(t)
	for _, target := range []string{"", "r1"} {
		resp, err := c.GNMI.Get(t.Context(), &gnmi.GetRequest{Prefix: &gnmi.Path{Target: target}})
		if err != nil || resp.GetNotification()[0].GetPrefix().GetTarget() != target {
			t.Errorf("target %q: got %v, %v", target, resp, err)
		}
	}
}

// ygot is the independent reader here: what Get returns must fit the generated structs.
func TestWholeTreeIsValidRFC7951(t *testing.T) {
	c := populated(t)
	c.set("/widget/config", everyType)
	resp, err := c.GNMI.Get(t.Context(), &gnmi.GetRequest{Encoding: gnmi.Encoding_JSON_IETF})
	if err != nil {
		t.Fatal(err)
	}
	root := new(model.Root)
	if err := model.Unmarshal(resp.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonIetfVal(), root); err != nil {
		t.Fatal(err)
	}
	if got := root.Widget.Routes.GetRoute("192.0.2.0/24", 2).GetState().GetMetric(); got != 6 || root.Widget.State.GetCount() != math.MaxUint64 {
		t.Errorf("got the metric %d and the count %d", got, root.Widget.State.GetCount())
	}
}

func TestPublish(t *testing.T) {
	c := start(t)
	state := &widgetState{Enabled: new(true), Ratio: new(2.0 / 3), Notes: []string{"a\xff", "b"}}
	c.Publish(state)
	state.Notes[1] = "changed after the call"
	c.expect("/widget/state", `{"enabled":true,"notes":["a�","b"],"ratio":0.67}`)

	// It replaces, and the mirror of the configuration shows again.
	c.Publish(&widgetState{Status: busy, Ratio: new(math.NaN())})
	c.expect("/widget/state", `{"enabled":false,"status":"busy"}`)

	// The whole tree at once, whose configuration is not the plugin's to change.
	root := new(model.Root)
	root.GetOrCreateWidget().GetOrCreateConfig().Hello = new(uint16(1))
	root.Widget.GetOrCreateRoutes().GetOrCreateRoute("10.0.0.0/8", 7)
	root.Widget.GetOrCreatePeers().GetOrCreatePeer("10.0.0.1").GetOrCreateState().Up = new(true)
	c.Publish(root)
	c.expect("/widget/config/hello", "10")
	c.expect("/widget/state/status", "absent")
	c.expect("/widget/routes", `{"route":[{"prefix":"10.0.0.0/8","table":7}]}`)

	c.Withdraw(new(peerState), "10.0.0.1")
	c.expect("/widget/peers", "absent")
	c.Withdraw((*route)(nil), "10.0.0.0/8", "7")
	c.expect("/widget/routes", "absent")
}

func TestPublishWithBadKeysChangesNothing(t *testing.T) {
	c := populated(t)
	before := c.get("/")
	c.Publish(&peerState{Up: new(true)})
	c.Publish(&peerState{Up: new(true)}, "not an address")
	c.Withdraw(new(widgetState), "spare")
	c.Withdraw(new(route))
	c.expect("/", before)
	for _, text := range []string{"peer/address is not given", "expected an IPv4 address", "has no key for", "route/prefix is not given"} {
		c.Logs.Wait(t, text)
	}
}
