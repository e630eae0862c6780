package sdk_test

import (
	"context"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

func TestOversizedRequests(t *testing.T) {
	c := start(t)
	expectError(t, c.try(&gnmi.SetRequest{Update: updates("/widget/config/note", strings.Repeat(" ", 16<<20))}), codes.ResourceExhausted, "larger than max")
	expectError(t, c.try(&gnmi.SetRequest{Update: updates("/", strings.Repeat("[", 101)+strings.Repeat("]", 101))}), codes.InvalidArgument, "nested deeper")
	_, err := c.getLines(&gnmi.GetRequest{Path: []*gnmi.Path{{Elem: slices.Repeat([]*gnmi.PathElem{{Name: "..."}}, 65)}}})
	expectError(t, err, codes.InvalidArgument, "at most 64 elements")
	c.set("/widget/config/hello", "1")
}

func TestSmallRequestsForTooMuch(t *testing.T) {
	c := start(t)
	tabs := &gnmi.TypedValue{Value: &gnmi.TypedValue_StringVal{StringVal: strings.Repeat("\t", 3<<20)}} // each is six bytes of JSON
	expectError(t, c.try(&gnmi.SetRequest{Update: []*gnmi.Update{{Path: path("/widget/config/note"), Val: tabs}}}), codes.ResourceExhausted, "16 MiB of JSON")

	c.Publish(&widgetState{Notes: []string{strings.Repeat("x", 1<<20)}})
	_, err := c.getLines(&gnmi.GetRequest{Encoding: gnmi.Encoding_PROTO, Path: slices.Repeat([]*gnmi.Path{path("/widget/state/notes")}, 256)})
	expectError(t, err, codes.ResourceExhausted, "limit of 256 MiB")
	c.set("/widget/config/hello", "1")
}

func TestSubscriptionsAreBoundedAndLeaveNothingBehind(t *testing.T) {
	c := populated(t)
	goroutines := runtime.NumGoroutine()
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	open := func(mode gnmi.SubscriptionList_Mode) subscription {
		stream, err := c.GNMI.Subscribe(ctx)
		if err != nil {
			t.Fatal(err)
		}
		// If the call was refused, it is Recv that says so.
		_ = stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: &gnmi.SubscriptionList{
			Mode: mode, Subscription: []*gnmi.Subscription{{Path: path(statusPath)}},
		}}})
		return subscription{stream, t}
	}
	first := open(gnmi.SubscriptionList_STREAM)
	first.expect(isIdle, "sync")
	for i := range 255 {
		open([]gnmi.SubscriptionList_Mode{gnmi.SubscriptionList_POLL, gnmi.SubscriptionList_STREAM}[i%2]).expect(isIdle, "sync")
	}
	expectError(t, open(gnmi.SubscriptionList_ONCE).end(), codes.ResourceExhausted, "256 subscriptions are open")
	c.Publish(&widgetState{Status: busy})
	first.expect(isBusy)

	hangUp()
	daemontest.Eventually(t, "the goroutines to end", func() bool { return runtime.NumGoroutine() <= goroutines })
	c.subscribe("mode: ONCE", statusPath).expect(isBusy, "sync")
}
