package fanout_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/fanout"
	"github.com/pillion-net/pillion/internal/testplugin"
)

type router map[string]*grpc.ClientConn

func (router) Plugins(context.Context) ([]string, error)      { return []string{"fspc", "widget"}, nil }
func (r router) Dial(plugin string) (*grpc.ClientConn, error) { return r[plugin], nil }

func dial(t *testing.T, d *daemontest.Daemon, opts ...grpc.DialOption) router {
	return router{"fspc": d.Dial(t, "fspc", opts...), "widget": d.Dial(t, "widget", opts...)}
}

// dieAfter makes a client that is not heard from again after so many calls.
func dieAfter(calls int) grpc.DialOption {
	return grpc.WithUnaryInterceptor(func(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
		calls--
		if calls < 0 {
			return status.Error(codes.Unavailable, "dead")
		}
		return invoke(ctx, method, req, reply, cc, opts...)
	})
}

var enabled = &gnmi.Path{Elem: []*gnmi.PathElem{{Name: "*"}, {Name: "config"}, {Name: "enabled"}}}

// The calls are two dry runs, two commits, and the confirmations of the lead and then the other.
func TestAChangeWhoseClientDiesEndsUpInBothPluginsOrNeither(t *testing.T) {
	for calls, want := range []string{"false false", "false false", "false false", "false false", "false false", "true true", "true true"} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint("calls=", calls, ",restart=", restart), func(t *testing.T) {
				t.Parallel()
				widget := testplugin.Start(t)
				fspc := testplugin.StartIdle(t, widget.Dir)
				value := &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(`{"fspc":{"config":{"enabled":true}},"widget":{"config":{"enabled":true}}}`)}}
				_, err := fanout.Set(t.Context(), dial(t, fspc, dieAfter(calls)), &gnmi.SetRequest{Update: []*gnmi.Update{{Val: value}}})
				if (err == nil) != (want == "true true") {
					t.Errorf("the Set returned %v", err)
				}
				if restart {
					_, _ = widget.Stop(), fspc.Stop()
					testplugin.StartIn(t, widget.Dir) // first, so that it must wait for its lead
					testplugin.StartIdle(t, widget.Dir)
				}
				r := dial(t, fspc)
				pending, err := fanout.Pending(t.Context(), r)
				if err != nil {
					t.Fatal(err)
				}
				if lead := pending["fspc"]; lead != nil {
					if pending["widget"] == nil && fanout.Decide(t.Context(), r, fanout.Confirm(lead.GetId())) == nil {
						t.Fatal("half of a change was confirmed")
					}
					soon := &gnmi_ext.Commit_SetRollbackDuration{SetRollbackDuration: &gnmi_ext.CommitSetRollbackDuration{RollbackDuration: durationpb.New(1e8)}}
					if err := fanout.Decide(t.Context(), r, &gnmi_ext.Commit{Id: lead.GetId(), Action: soon}); err != nil {
						t.Fatal(err)
					}
				}
				daemontest.Eventually(t, "the plugins to settle", func() bool {
					pending, err := fanout.Pending(t.Context(), r)
					return err == nil && len(pending) == 0
				})
				resp, _, err := fanout.Get(t.Context(), r, &gnmi.GetRequest{Path: []*gnmi.Path{enabled}})
				if err != nil {
					t.Fatal(err)
				}
				var got []string
				for _, u := range resp.GetNotification()[0].GetUpdate() {
					got = append(got, string(u.GetVal().GetJsonVal()))
				}
				if strings.Join(got, " ") != want {
					t.Errorf("enabled is %s, want %s", got, want)
				}
			})
		}
	}
}
