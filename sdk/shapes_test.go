package sdk_test

import (
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
)

// These tests send the requests that other clients build with their default settings.

func TestGnmicRequests(t *testing.T) {
	c := populated(t)
	c.must(message(new(gnmi.SetRequest), `prefix {}
		update {path {elem {name: "widget"} elem {name: "config"} elem {name: "hello"}} val {json_val: '"20"'}}
		update {path {elem {name: "widget"} elem {name: "config"} elem {name: "mode"}} val {json_val: '"fast"\n'}}`))
	got, err := c.getLines(message(new(gnmi.GetRequest), `path {elem {name: "widget"} elem {name: "config"} elem {name: "hello"}}`))
	if err != nil {
		t.Fatal(err)
	}
	expectLines(t, got, "/widget/config/hello 20")

	s := c.subscribe(`prefix {} qos {marking: 20} subscription {path {elem {name: "widget"} elem {name: "state"} elem {name: "status"}}}`)
	s.expect(isIdle, "sync")
	c.Publish(&widgetState{Status: busy})
	s.expect(isBusy)
}

func TestPygnmiRequests(t *testing.T) {
	c := populated(t)
	const config = `origin: "test-widget" elem {name: "widget"} elem {name: "config"}`
	c.must(message(new(gnmi.SetRequest), `prefix {}
		update {path {`+config+`} val {json_val: '{"hello": 21, "enabled": true}'}}
		replace {path {`+config+`} val {json_ietf_val: '{"test-widget:config": {"dead": 50}}'}}`))
	got, err := c.getLines(message(new(gnmi.GetRequest), `prefix {} type: CONFIG path {`+config+`}`))
	if err != nil {
		t.Fatal(err)
	}
	expectLines(t, got, `/widget/config {"dead":50,"enabled":true,"hello":21,"mode":"slow","ports":[179,4189]}`)
	c.subscribe(`prefix {} mode: ONCE subscription {path {`+config+` elem {name: "dead"}}}`).expect("/widget/config/dead 50", "sync")
}

func TestTelegrafRequests(t *testing.T) {
	s := populated(t).subscribe(`prefix {} encoding: PROTO subscription {mode: SAMPLE sample_interval: ` + often + ` path {origin: "test-widget"
		elem {name: "widget"} elem {name: "routes"} elem {name: "route"} elem {name: "state"}
		element: ["widget", "routes", "route", "state"]}}`)
	// Telegraf finds its measurement by the origin, and needs typed values.
	resp, err := s.Recv()
	if n := resp.GetUpdate(); err != nil || n.GetPrefix().GetOrigin() != "test-widget" || n.GetTimestamp() == 0 || n.GetUpdate()[0].GetVal().GetUintVal() != 5 {
		t.Fatalf("got %v, %v", resp, err)
	}
	s.expect("sync",
		"/widget/routes/route[prefix=192.0.2.0/24][table=1]/state/metric 5",
		"/widget/routes/route[prefix=192.0.2.0/24][table=2]/state/metric 6")
}
