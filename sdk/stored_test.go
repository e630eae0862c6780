package sdk_test

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/testplugin"
)

func dirWithConfig(t *testing.T, content string) string {
	dir := daemontest.Dir(t)
	if err := os.WriteFile(filepath.Join(dir, "widget.config.json"), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestConfigurationSurvivesARestart(t *testing.T) {
	c := start(t)
	c.set("/widget/config", everyType, "/widget/rules/rule", `[{"name":"z"},{"name":"a"}]`)
	want := c.get("/")
	if err := c.Stop(); err != nil {
		t.Fatal(err)
	}
	c = client{testplugin.StartIn(t, c.Dir), t}
	c.expect("/", want)
	if got := c.Applied()[0].Config.GetPassword(); got != "hunter2" {
		t.Errorf("the plugin started with the password %q", got)
	}
	if strings.Contains(c.stored(), "hello") {
		t.Error("a default was stored")
	}
}

// Every later release must open this.
func TestFormatOneOpens(t *testing.T) {
	c := client{testplugin.StartIn(t, dirWithConfig(t, `{"version":1,"data":{"test-widget:widget":{"config":{"big":"7"}}}}`)), t}
	c.expect("/widget/config/big", "7")
}

func TestAnUnreadableFileStopsTheStartAndIsKept(t *testing.T) {
	for content, want := range map[string]string{
		`{"version":2,"data":{}}`: "newer release",
		`{"version":1,"data":{"t`: "unreadable",
		``:                        "unreadable",
		`{"version":1,"data":{"widget":{"config":{"later":1}}}}`:  `"later" is unknown`,
		`{"version":1,"data":{"widget":{"config":{"hello":99}}}}`: "hello must be less than dead",
	} {
		dir := dirWithConfig(t, content)
		err := new(testplugin.Widget).Run(t.Context(), []string{"--run-dir", dir, "--state-dir", dir}, io.Discard)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "widget.config.json") {
			t.Errorf("%s: got %v, want the file's name and %q", content, err, want)
		}
		if kept, _ := os.ReadFile(filepath.Join(dir, "widget.config.json")); string(kept) != content {
			t.Errorf("%s became %s", content, kept)
		}
	}
}

func TestAConfigurationThatFailsAtTheStartCanBeMended(t *testing.T) {
	for _, note := range []string{testplugin.Refuse, testplugin.Fail} {
		c := client{testplugin.StartIn(t, dirWithConfig(t, `{"version":1,"data":{"widget":{"config":{"hello":3,"note":"`+note+`"}}}}`)), t}
		problems := func() int {
			resp, err := pluginv1.NewPluginServiceClient(c.Conn).GetStatus(t.Context(), new(pluginv1.GetStatusRequest))
			if err != nil {
				t.Fatal(err)
			}
			return len(resp.GetProblems())
		}
		if problems() != 1 {
			t.Errorf("%s: no problem is reported", note)
		}
		c.delete("/widget/config/note")
		if applied := c.Applied(); problems() != 0 || applied[len(applied)-1].Config.GetHello() != 3 {
			t.Errorf("%s: the mended configuration is not in effect", note)
		}
	}
}

func TestSecretsAreNeverShown(t *testing.T) {
	const secret, peer = "s3cr3t", "/widget/peers/peer[address=10.0.0.1]"
	c := start(t, "--log-level", "debug")
	stream := c.subscribe("updates_only: true", "/")
	stream.expect("sync")
	c.set("/widget/config/password", `"`+secret+`"`, peer+"/config", `{"as":1,"key":"`+secret+`"}`)
	shown := stream.next()
	c.Publish(&widgetState{Password: new(secret), Status: busy})
	shown = append(shown, stream.next()...)
	shown = append(shown, c.subscribe("mode: ONCE", "/").next()...)
	for _, request := range []string{"", "encoding: JSON_IETF", "encoding: PROTO", "type: CONFIG", "type: STATE"} {
		got, err := c.getLines(message(new(gnmi.GetRequest), request))
		if err != nil {
			t.Fatal(err)
		}
		shown = append(shown, got...)
	}
	for _, bad := range []string{`"` + secret + ` and far too long"`, `["` + secret + `"]`, secret, `{"` + `x":"` + secret + `"}`} {
		err := c.try(&gnmi.SetRequest{Update: updates("/widget/config/password", bad)})
		expectError(t, err, codes.InvalidArgument, "/widget/config/password")
		shown = append(shown, err.Error())
	}
	service := pluginv1.NewPluginServiceClient(c.Conn)
	config, err := service.GetConfig(t.Context(), new(pluginv1.GetConfigRequest))
	if err != nil {
		t.Fatal(err)
	}
	preview, err := service.PreviewConfig(t.Context(), &pluginv1.PreviewConfigRequest{Config: []byte("{}")})
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range append(shown, config.String(), preview.String(), c.Logs.String()) {
		if strings.Contains(text, secret) {
			t.Errorf("the secret is in %s", text)
		}
	}
	c.expect("/widget/config/password", `"<hidden>"`)
	if info, err := os.Stat(filepath.Join(c.Dir, "widget.config.json")); err != nil || info.Mode() != 0o600 || strings.Count(c.stored(), secret) != 2 {
		t.Errorf("want both secrets in a file of mode 0600; got %v, %v, %s", info, err, c.stored())
	}

	// What was read can be written back, and loses no secret.
	c.must(&gnmi.SetRequest{Replace: updates("/", string(config.GetConfig()))})
	if strings.Count(c.stored(), secret) != 2 {
		t.Errorf("after the round trip, the file is %s", c.stored())
	}
	err = c.try(&gnmi.SetRequest{Update: updates("/widget/peers/peer[address=10.0.0.2]/config", `{"as":2,"key":"<hidden>"}`)})
	expectError(t, err, codes.InvalidArgument, "none is stored")
}
