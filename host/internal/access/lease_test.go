package access

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

func TestOnlyTheOwnerEndsARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const done, ignored, refused = "done", "ignored", "refused"
		dir, shadows := t.TempDir(), false
		newAgent := func() *RestartLease {
			return NewRestartLease(dir, func() bool { return shadows }, slog.New(slog.DiscardHandler))
		}
		l := newAgent()
		want := func(want, caller string, requests ...any) {
			t.Helper()
			ctx := t.Context()
			if caller != "" {
				ctx = metadata.NewIncomingContext(ctx, metadata.Pairs("pillion-owner-bin", caller))
			}
			for _, req := range requests {
				got := ignored
				if _, err := l.call(ctx, req, func(context.Context, any) (any, error) { got = done; return req, nil }); err != nil {
					got = refused
				}
				if got != want {
					t.Errorf("%T of %q was %s, want %s", req, caller, got, want)
				}
			}
		}
		retain := &hostv1.FibRetainRequest{Lease: durationpb.New(time.Second)}
		disabled := []any{&hostv1.FibRetainRequest{}, &hostv1.OspfSetHelperPolicyRequest{}}
		actions := []any{
			retain, &hostv1.FibHoldRequest{}, &hostv1.FibReleaseRequest{}, &hostv1.OspfPrepareRequest{}, &hostv1.OspfSendGraceRequest{},
			&hostv1.OspfArmRequest{}, &hostv1.OspfDisarmRequest{}, &hostv1.RunRestartCommandRequest{},
			&hostv1.OspfSetHelperPolicyRequest{Policy: &hostv1.OspfHelperPolicy{}},
		}
		onlyFor := func(owner string, others ...string) {
			t.Helper()
			for _, other := range others {
				want(ignored, other, disabled...)
				want(refused, other, actions...)
			}
			want(done, owner, disabled...)
			want(done, owner, actions...)
		}

		// A disabled plugin claims nothing. A client with no name works, until one with a name takes over.
		want(done, "b", disabled...)
		onlyFor("")
		want(ignored, "b", disabled...)
		want(done, "a", retain)
		onlyFor("a", "b", "")

		l = newAgent()
		onlyFor("a", "b", "")

		shadows = true
		time.Sleep(time.Hour)
		onlyFor("a", "b", "")

		shadows = false
		time.Sleep(leaseTerm + time.Second)
		want(done, "b", retain)
		onlyFor("b", "a", "")
	})
}
