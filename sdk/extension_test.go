package sdk_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/testplugin"
)

const hello = "/widget/config/hello"

// commit returns a Set with the Commit extension, given as text.
func commit(extension string, pairs ...string) *gnmi.SetRequest {
	req := message(new(gnmi.SetRequest), "extension {commit {"+extension+"}}")
	req.Update = updates(pairs...)
	return req
}

// restarted stops the plugin, edits its record of commits, and starts it again.
func (c client) restarted(pattern, replacement string) client {
	c.t.Helper()
	if err := c.Stop(); err != nil {
		c.t.Fatal(err)
	}
	file := filepath.Join(c.Dir, "widget.commit.json")
	text, err := os.ReadFile(file)
	if err == nil {
		err = os.WriteFile(file, regexp.MustCompile(pattern).ReplaceAll(text, []byte(replacement)), 0o600)
	}
	if err != nil {
		c.t.Fatal(err)
	}
	return client{testplugin.StartIn(c.t, c.Dir), c.t}
}

func TestACommitIsConfirmedOrCancelled(t *testing.T) {
	c := start(t)
	c.set(hello, "2", "/widget/config/password", `"old"`)
	c.must(commit(`id: "a" commit {}`, hello, "3", "/widget/config/password", `"new"`))
	c.expect(hello, "3")
	expectError(t, c.try(&gnmi.SetRequest{Update: updates(hello, "4")}), codes.FailedPrecondition, "pillion config confirm")
	expectError(t, c.try(commit(`id: "b" commit {}`, hello, "4")), codes.FailedPrecondition, `"a" waits`)
	expectError(t, c.try(commit(`id: "b" confirm {}`)), codes.InvalidArgument, `its ID is "a"`)
	expectError(t, c.try(commit(`id: "a" confirm {}`, hello, "4")), codes.InvalidArgument, "cannot change anything")
	expectError(t, c.try(commit(`confirm {}`)), codes.InvalidArgument, "an ID")
	expectError(t, c.try(commit(`id: "a" set_rollback_duration {}`)), codes.InvalidArgument, "more than 0")
	c.must(commit(`id: "a" cancel {}`))
	c.expect(hello, "2")
	if applied := c.Applied(); applied[len(applied)-1].Config.GetPassword() != "old" || !strings.Contains(c.stored(), `"old"`) {
		t.Errorf("the old secret is not back; the file is %s", c.stored())
	}
	expectError(t, c.try(commit(`id: "a" confirm {}`)), codes.FailedPrecondition, "not pending")

	expectError(t, c.try(commit(`id: "a" commit {}`, "/widget/config/note", `"`+testplugin.Fail+`"`)), codes.FailedPrecondition, "the port is taken")
	c.must(commit(`id: "a" commit {}`, hello, "5"))
	c.must(commit(`id: "a" confirm {}`))
	c = c.restarted("^$", "")
	c.expect(hello, "5")
	c.set(hello, "6")
}

func TestACommitIsUndoneInTimeAcrossARestart(t *testing.T) {
	c := start(t)
	c.must(commit(`id: "a" commit {rollback_duration {seconds: 3600}}`, hello, "3"))
	c = c.restarted("^$", "")
	s := c.subscribe("", hello)
	s.expect(hello+" 3", "sync")
	c.must(commit(`id: "a" set_rollback_duration {rollback_duration {nanos: 50000000}}`))
	s.expect(hello + " 10")
	c.Logs.Wait(t, "commit undone")
	c.restarted("^$", "").expect(hello, "10")
}

func TestAChangeThatLapsedOrWasCutShortIsNotAppliedAtTheStart(t *testing.T) {
	for pattern, replacement := range map[string]string{`"deadline": "\d+`: `"deadline": "2001`, `"made": true`: `"made": false`} {
		c := start(t)
		c.must(commit(`id: "a" commit {}`, hello, "3"))
		c = c.restarted(pattern, replacement)
		if applied := c.Applied(); len(applied) != 1 || applied[0].Config.GetHello() != 10 {
			t.Errorf("%s: the plugin was given %d configurations, the first with hello %d", replacement, len(applied), applied[0].Config.GetHello())
		}
		c.set(hello, "4")
	}
}

func TestAPluginWhoseLeadIsStoppedKeepsItsPartAndSaysSo(t *testing.T) {
	c := start(t)
	lead := testplugin.StartIdle(t, c.Dir)
	part := func(plugins ...string) *gnmi.SetRequest {
		req := commit(`id: "a" commit {}`)
		msg, _ := proto.Marshal(&pluginv1.Transaction{Token: "t", Plugins: plugins})
		req.Extension = append(req.Extension, &gnmi_ext.Extension{Ext: &gnmi_ext.Extension_RegisteredExt{
			RegisteredExt: &gnmi_ext.RegisteredExtension{Id: gnmi_ext.ExtensionID_EID_EXPERIMENTAL, Msg: msg},
		}})
		return req
	}
	expectError(t, c.try(part("../fspc", "widget")), codes.InvalidArgument, "names of its plugins")
	expectError(t, c.try(part("fspc", "widget")), codes.FailedPrecondition, "not pending in its lead")
	if _, err := gnmi.NewGNMIClient(lead.Dial(t, "fspc")).Set(t.Context(), part("fspc", "widget")); err != nil {
		t.Fatal(err)
	}
	own := part("fspc", "widget")
	own.Update = updates(hello, "3")
	c.must(own)
	expectError(t, c.try(commit(`id: "a" confirm {}`)), codes.FailedPrecondition, "for its lead to decide")
	if err := lead.Stop(); err != nil {
		t.Fatal(err)
	}
	c = c.restarted(`"deadline": "\d+`, `"deadline": "2001`)
	c.Logs.Wait(t, "start pillion-fspc")
	c.expect(hello, "3")
}

func TestDepth(t *testing.T) {
	const peer = "/widget/peers/peer[address=10.0.0.1]"
	c := start(t)
	c.set(peer+"/config/as", "1")
	for request, want := range map[string]string{
		`extension {depth {level: 1}}`:                 `/widget/peers {}`,
		`extension {depth {level: 2}}`:                 `/widget/peers {"peer":[{"address":"10.0.0.1"}]}`,
		`extension {depth {level: 2}} encoding: PROTO`: peer + "/address 10.0.0.1",
		`extension {depth {level: 3}}`:                 "/widget/peers " + c.get("/widget/peers"),
		`extension {depth {level: 0}}`:                 "/widget/peers " + c.get("/widget/peers"),
	} {
		req := message(new(gnmi.GetRequest), request)
		req.Path = []*gnmi.Path{path("/widget/peers")}
		got, err := c.getLines(req)
		if err != nil {
			t.Fatal(err)
		}
		expectLines(t, got, want)
	}

	stream, err := c.GNMI.Subscribe(t.Context())
	if err == nil {
		err = stream.Send(message(new(gnmi.SubscribeRequest),
			`subscribe {subscription {path {elem {name: "widget"} elem {name: "peers"}}}} extension {depth {level: 2}}`))
	}
	if err != nil {
		t.Fatal(err)
	}
	s := subscription{stream, t}
	s.expect(peer+`/address "10.0.0.1"`, "sync")
	c.set(peer+"/config/as", "2")
	c.delete(peer)
	s.expect(peer + " deleted")
}

func TestGzipIsAcceptedWithinTheLimit(t *testing.T) {
	c := start(t)
	set := func(note string) error {
		_, err := c.GNMI.Set(t.Context(), &gnmi.SetRequest{Update: updates("/widget/config/note", `"`+note+`"`)}, grpc.UseCompressor("gzip"))
		return err
	}
	if err := set("small"); err != nil {
		t.Fatal(err)
	}
	expectError(t, set(strings.Repeat("x", daemon.MaxRequest)), codes.ResourceExhausted, "decompress")
	c.expect("/widget/config/note", `"small"`)
}
