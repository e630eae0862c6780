package sdk_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/testing/protocmp"

	"github.com/pillion-net/pillion/internal/testplugin"
	"github.com/pillion-net/pillion/internal/testplugin/model"
)

const everyType = `{"big":"18446744073709551615","blob":"AQI=","enabled":true,"flag":[null],"limit":"unlimited","mode":"fast",
	"name":"abc","offset":-128,"ratio":"1.50","router-id":167772161,"tags":["b","a"],"transport":"test-widget:tls","password":"hunter2"}`

func (c client) stored() string {
	content, _ := os.ReadFile(filepath.Join(c.Dir, "widget.config.json"))
	return string(content)
}

func TestThePluginGetsTypedConfigurationWithDefaults(t *testing.T) {
	c := start(t)
	c.set("/widget/config", everyType)
	want := &model.TestWidget_Widget_Config{
		Big: new(uint64(1<<64 - 1)), Blob: model.Binary{1, 2}, Enabled: new(true), Flag: true, Mode: model.TestWidget_Mode_fast,
		Limit: model.TestWidget_Widget_Config_Limit_unlimited, Name: new("abc"), Offset: new(int8(-128)), Ratio: new(1.5),
		RouterId: new("10.0.0.1"), Tags: []string{"b", "a"}, Transport: model.TestWidget_Transport_tls, Password: new("hunter2"),
		Hello: new(uint16(10)), Dead: new(uint16(40)), Burst: new(uint8(3)), Ports: []uint16{179, 4189},
	}
	applied := c.Applied()
	if diff := cmp.Diff(want, applied[1].Config); diff != "" {
		t.Error(diff)
	}
	if first := applied[0]; first.Peers == nil || first.Backup != nil || first.State != nil || first.Config.Burst != nil {
		t.Errorf("at the start, want the plain containers and no default whose when is false; got %+v", first)
	}
	c.set("/widget/config/hello", "10")
	if n := len(c.Applied()); n != 2 {
		t.Errorf("apply ran %d times, so also for a Set that changed nothing", n)
	}
}

func TestSetTakesEveryFormOfValue(t *testing.T) {
	c := start(t)
	for _, tc := range [][3]string{
		{"hello", `uint_val: 11`, "11"},
		{"hello", `int_val: 12`, "12"},
		{"hello", `json_val: "13"`, "13"},
		{"hello", `json_val: '"14"'`, "14"},
		{"hello", `string_val: "15"`, "15"},
		{"hello", `json_ietf_val: '{"test-widget:hello": 16}'`, "16"},
		{"enabled", `bool_val: true`, "true"},
		{"enabled", `ascii_val: "false"`, "false"},
		{"enabled", `string_val: "TRUE"`, "true"},
		{"offset", `int_val: -3`, "-3"},
		{"ratio", `double_val: 0.1`, "0.1"},
		{"ratio", `float_val: 0.3`, "0.3"},
		{"ratio", `decimal_val {digits: 2500 precision: 3}`, "2.5"},
		{"ratio", `uint_val: 10`, "10.0"},
		{"blob", `bytes_val: "\x01"`, `"AQ=="`},
		{"limit", `string_val: "7"`, "7"},
		{"transport", `string_val: "udp"`, `"udp"`},
		{"router-id", `uint_val: 4294967295`, `"255.255.255.255"`},
		{"router-id", `string_val: "1"`, `"0.0.0.1"`},
		{"source-address", `string_val: "2001:0DB8:0::1"`, `"2001:db8::1"`},
		{"subnet", `string_val: "2001:0DB8:0::/32"`, `"2001:db8::/32"`},
		{"note", `ascii_val: "{not JSON"`, `"{not JSON"`},
		{"ports", `leaflist_val {element {uint_val: 2} element {int_val: 1}}`, "[2,1]"},
		{"ports", `ascii_val: "[3, 4]"`, "[3,4]"},
		{"ports", `uint_val: 5`, "[5]"},
		{"ports", `json_val: "[]"`, "[179,4189]"},
	} {
		leaf := "/widget/config/" + tc[0]
		if err := c.try(&gnmi.SetRequest{Update: []*gnmi.Update{{Path: path(leaf), Val: message(new(gnmi.TypedValue), tc[1])}}}); err != nil {
			t.Errorf("%s: %v", tc[1], err)
		}
		c.expect(leaf, tc[2])
	}
}

// Each refused Set begins with a good change, which must not be left behind.
func TestSetEnforcesTheModel(t *testing.T) {
	c := start(t)
	const peer1, peer2 = "/widget/peers/peer[address=10.0.0.1]", "/widget/peers/peer[address=10.0.0.2]"
	c.set(peer1+"/config", `{"as":1,"label":"one"}`, "/widget/areas/area[id=1]/cost", "1")
	before, stored, applied := c.get("/"), c.stored(), len(c.Applied())

	for _, tc := range [][3]string{
		{"/widget/config/hello", "0", "/widget/config/hello: the number 0 is not allowed; expected an integer in 1..1800"},
		{"/widget/config/hello", "1.5", "expected an integer in 1..1800"},
		{"/widget/config/hello", "1e1", "expected an integer"},
		{"/widget/config/hello", `"0x10"`, "expected an integer"},
		{"/widget/config/hello", "true", "expected an integer"},
		{"/widget/config/hello", "null", "expected an integer"},
		{"/widget/config/hello", "[1]", "expected an integer"},
		{"/widget/config/dead", "65536", "0..65535"},
		{"/widget/config/dead", "-1", "0..65535"},
		{"/widget/config/big", `"18446744073709551616"`, "0..18446744073709551615"},
		{"/widget/config/ratio", "1.234", "0.00..10.00 with at most 2 decimals"},
		{"/widget/config/ratio", "10.01", "0.00..10.00"},
		{"/widget/config/enabled", `"yes"`, "expected true or false"},
		{"/widget/config/enabled", "1", "expected true or false"},
		{"/widget/config/mode", `"warp"`, `/widget/config/mode: "warp" is not allowed; expected one of off, slow, fast`},
		{"/widget/config/name", `"abc1"`, "a string of 1..8 characters that matches [a-z]+"},
		{"/widget/config/name", `"abcdefghi"`, "1..8 characters"},
		{"/widget/config/name", `"abc\n"`, "matches"},
		{"/widget/config/note", `"\u001b[2J"`, "without control characters"},
		{"/widget/config/note", "5", "the number 5 is not allowed; expected a string"},
		{"/widget/config/router-id", "4294967296", "dotted (10.0.0.1) or decimal"},
		{"/widget/config/source-address", `"1.2.3"`, "expected an IPv4 or IPv6 address"},
		{"/widget/config/source-address", `"fe80::1%eth0"`, "expected an IPv4 or IPv6 address"},
		{"/widget/config/subnet", `"10.0.0.0/33"`, "expected an IPv4 or IPv6 prefix"},
		{"/widget/config/subnet", `"10.0.0.0"`, "expected an IPv4 or IPv6 prefix"},
		{"/widget/config/blob", `"AQIDBAU="`, "1..4 bytes in base64"},
		{"/widget/config/transport", `"transport"`, "one of tcp, tls, udp"},
		{"/widget/config/transport", `"other:tcp"`, "one of tcp, tls, udp"},
		{"/widget/config/limit", "256", "an integer in 0..255, or unlimited"},
		{"/widget/config/tags", `["a","a"]`, `"a" is given twice`},
		{"/widget/config/tags", `["a","b","c","d"]`, "/widget/config/tags: it has 4 elements, and may have at most 3"},
		{"/widget/backup", "{}", "/widget/backup/targets: it has 0 elements, and needs at least 1"},
		{"/widget/config/hello", "40", "/widget/config: hello must be less than dead"},
		{"/widget/config/burst", "1", "/widget/config/burst: it may be set only when ../mode = 'fast'"},
		{"/widget/config/turbo", "true", "only when enabled = 'true'"},
		{"/widget/config/port", "8080", "/widget/config/server: it is mandatory; set it to an IPv4 address"},
		{"/widget/config", `{"file":"f","server":"10.0.0.1"}`, "cannot be set together with file"},
		{"/widget/config/favourite", `"10.0.0.2"`, "must be a value of /widget/peers/peer/address: 10.0.0.1"},
		{peer1 + "/config/area", "2", `"0.0.0.2" must be a value of /widget/areas/area/id: 0.0.0.1`},
		{peer2 + "/config/label", `"two"`, peer2 + "/config/as: it is mandatory"},
		{peer2, "{}", peer2 + "/config/as: it is mandatory"},
		{peer2 + "/config", `{"as":2,"label":"one"}`, "label must be unique, but " + peer1},
		{peer1 + "/config/address", `"10.0.0.2"`, "it must be 10.0.0.1, the key of its entry"},
		{peer1, `{"address":"10.0.0.2"}`, "the key of its entry"},
		{"/widget/peers/peer", `[{"config":{"as":1}}]`, "lacks its key address"},
		{"/widget/peers/peer", `[{"address":"x"}]`, "key address: \"x\" is not allowed"},
		{"/widget/peers/peer", `[{"address":"1.0.0.1"},{"address":"1.0.0.2"},{"address":"1.0.0.3"},{"address":"1.0.0.4"}]`, "at most 4"},
		{"/widget/areas/area", `[{"id":2},{"id":"0.0.0.2"}]`, "this entry is given twice"},
		{"/widget/rules/rule", `[{"name":"*"}]`, "other than *"},
		{"/widget/peers/peer/config/as", "1", "name one entry of peer, by its address"},
		{"/widget/peers/peer[address=*]", "{}", "name one entry"},
		{"/widget/*/enabled", "true", "wildcards"},
		{"/widget/state/enabled", "true", "/widget/state/enabled: it is state, which is read-only; set config/enabled"},
		{"/widget", `{"state":{"status":"busy"}}`, "/widget/state: it is state"},
		{"/widget/routes/route[prefix=10.0.0.0/8][table=1]", "{}", "it is state"},
		{"/widget/config", `{"helo":1}`, `/widget/config: "helo" is unknown here; expected one of big, blob`},
		{"/widget/config", `{"other:hello":1}`, "wrong module"},
		{"/widget/config", `{"hello":1,"hello":2}`, "given twice"},
		{"/widget/config", `{"hello":1,"test-widget:hello":2}`, "given twice"},
		{"/widget/config", `{"hello":1} x`, "bad JSON"},
		{"/widget/config", "", "empty"},
		{"/widget/config", "null", "expected an object"},
		{"/widget/config", "5", "expected an object"},
		{"/widget/config/note", `"` + testplugin.Refuse + `"`, "/widget/config/note: any note but this one"},
	} {
		expectError(t, c.try(&gnmi.SetRequest{Update: updates("/widget/config/offset", "1", tc[0], tc[1])}), codes.InvalidArgument, tc[2])
	}
	for _, tc := range [][2]string{
		{"/widget/state/status", "it is state"},
		{peer1 + "/address", "a key cannot be deleted"},
		{peer1 + "/config/as", "it is mandatory"},
		{"/widget/nothing", "unknown here"},
	} {
		expectError(t, c.try(&gnmi.SetRequest{Delete: []*gnmi.Path{path("/widget/areas"), path(tc[0])}}), codes.InvalidArgument, tc[1])
	}
	const hello = `path {elem {name: "widget"} elem {name: "config"} elem {name: "hello"}}`
	for request, code := range map[string]codes.Code{
		`update {` + hello + `}`:                                         codes.InvalidArgument,
		`update {` + hello + ` val {double_val: nan}}`:                   codes.InvalidArgument,
		`update {` + hello + ` val {leaflist_val {}}}`:                   codes.InvalidArgument,
		`update {path {} val {uint_val: 1}}`:                             codes.InvalidArgument,
		`update {` + hello + ` val {proto_bytes: "x"}}`:                  codes.Unimplemented,
		`union_replace {` + hello + ` val {uint_val: 1}}`:                codes.Unimplemented,
		`delete {} extension {master_arbitration {}}`:                    codes.Unimplemented,
		`delete {element: "widget" element: "no" element: "such-thing"}`: codes.InvalidArgument,
	} {
		expectError(t, c.try(message(new(gnmi.SetRequest), request)), code, "")
	}

	c.expect("/", before)
	if c.stored() != stored || len(c.Applied()) != applied {
		t.Error("a refused Set reached the file or the plugin")
	}
}

func TestSetOrderAndResponse(t *testing.T) {
	c := start(t)
	c.set("/widget/config", `{"name":"old","offset":1}`)
	req := &gnmi.SetRequest{
		Prefix: &gnmi.Path{Target: "r1", Elem: path("/widget").GetElem()},
		// The replace alone would break the must; only the outcome counts.
		Update: updates("config/dead", "100"), Replace: updates("config", `{"hello":50,"name":"new"}`),
		Delete: []*gnmi.Path{path("config/name"), path("peers/peer[address=10.0.0.1]")},
	}
	got, err := c.GNMI.Set(t.Context(), req)
	if err != nil {
		t.Fatal(err)
	}
	want := &gnmi.SetResponse{Prefix: req.GetPrefix(), Timestamp: max(got.GetTimestamp(), 1), Response: []*gnmi.UpdateResult{
		{Path: req.GetDelete()[0], Op: gnmi.UpdateResult_DELETE},
		{Path: req.GetDelete()[1], Op: gnmi.UpdateResult_DELETE},
		{Path: path("config"), Op: gnmi.UpdateResult_REPLACE},
		{Path: path("config/dead"), Op: gnmi.UpdateResult_UPDATE},
	}}
	if diff := cmp.Diff(want, got, protocmp.Transform()); diff != "" {
		t.Error(diff)
	}
	c.expect("/widget/config", `{"dead":100,"enabled":false,"hello":50,"mode":"slow","name":"new","ports":[179,4189]}`)
}

func TestLists(t *testing.T) {
	c := start(t)
	c.set("/widget/areas/area", `[{"id":0,"cost":1},{"id":"0.0.0.1","cost":2}]`)
	c.set("/widget/areas", `{"area":[{"id":1},{"id":256,"cost":3}]}`)
	c.expect("/widget/areas/area[id=1]/cost", "2")
	c.delete("/widget/areas/area[id=*]/cost")
	c.expect("/widget/areas", `{"area":[{"id":"0.0.0.0"},{"id":"0.0.0.1"},{"id":"0.0.1.0"}]}`)
	c.must(&gnmi.SetRequest{Replace: updates("/widget/areas/area", `[{"id":9}]`)})
	c.expect("/widget/areas", `{"area":[{"id":"0.0.0.9"}]}`)

	c.set("/widget/peers/peer", `[{"config":{"address":"10.0.0.1","as":1,"area":9}}]`)
	expectError(t, c.try(&gnmi.SetRequest{Delete: []*gnmi.Path{path("/widget/areas/area")}}), codes.InvalidArgument, "which has none")
	c.delete("/widget/*")
	c.expect("/widget/peers", "absent")

	// ordered-by user
	c.set("/widget/rules/rule", `[{"name":"z"},{"name":"a"}]`, "/widget/rules/rule[name=m]", "{}")
	c.must(&gnmi.SetRequest{Replace: updates("/widget/rules/rule[name=z]", "{}")})
	c.expect("/widget/rules", `{"rule":[{"name":"z"},{"name":"a"},{"name":"m"}]}`)
	c.must(&gnmi.SetRequest{Replace: updates("/widget/rules/rule", `[{"name":"m"},{"name":"z"},{"name":"a"}]`)})
	applied := c.Applied()
	expectLines(t, applied[len(applied)-1].Rules.Rule.Keys(), "m", "z", "a")
}

func TestOneCaseOfAChoiceReplacesTheOther(t *testing.T) {
	c := start(t)
	c.expect("/widget/config/port", "absent")
	c.set("/widget/config/file", `"f"`)
	c.set("/widget/config/server", `"10.0.0.1"`)
	c.expect("/widget/config/file", "absent")
	c.expect("/widget/config/port", "80")
	c.set("/widget/config", `{"file":"g"}`)
	c.expect("/widget/config/server", "absent")
}

func TestAFailedApplyIsRolledBack(t *testing.T) {
	c := start(t)
	c.set("/widget/config/note", `"good"`)
	stored := c.stored()
	err := c.try(&gnmi.SetRequest{Update: updates("/widget/config/note", `"`+testplugin.Fail+`"`)})
	expectError(t, err, codes.FailedPrecondition, "the old one stays: the port is taken")
	var notes []string
	for _, config := range c.Applied() {
		notes = append(notes, config.Config.GetNote())
	}
	expectLines(t, notes, "", "good", testplugin.Fail, "good")
	c.expect("/widget/config/note", `"good"`)
	if c.stored() != stored {
		t.Errorf("the file became %s", c.stored())
	}
}

func TestASetThatCannotBeStoredIsNotApplied(t *testing.T) {
	c := start(t)
	if err := os.MkdirAll(filepath.Join(c.Dir, "widget.config.json.new", "in the way"), 0o700); err != nil {
		t.Fatal(err)
	}
	expectError(t, c.try(&gnmi.SetRequest{Update: updates("/widget/config/hello", "1")}), codes.Internal, "widget.config.json")
	c.expect("/widget/config/hello", "10")
	if len(c.Applied()) != 1 {
		t.Error("the plugin was given the configuration")
	}
}

func TestConcurrentSetsAllCount(t *testing.T) {
	c := start(t)
	var wg sync.WaitGroup
	for i := range 20 {
		wg.Go(func() {
			if err := c.try(&gnmi.SetRequest{Update: updates(fmt.Sprintf("/widget/areas/area[id=%d]", i), "{}")}); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if n := strings.Count(c.stored(), `"id"`); n != 20 {
		t.Errorf("%d of 20 areas are stored", n)
	}
}
