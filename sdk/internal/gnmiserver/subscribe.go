package gnmiserver

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/inbound"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

const (
	// minInterval is the shortest sample or heartbeat interval.
	minInterval = 100 * time.Millisecond
	// maxBatch bounds the updates and deletes of one notification, to stay far below clients' message limits.
	maxBatch = 500
	// maxSessions bounds the Subscribe calls that are open at once.
	maxSessions = 256
)

// subscription is one path of a subscription list.
type subscription struct {
	prefix   *gnmi.Path // of its notifications
	patterns []tree.Path

	sample, heartbeat ticker // sample is off for ON_CHANGE
	suppress          bool
	sampled           store.Snapshot // what the latest sample showed
}

// ticker is a recurring deadline. It is off if its interval is 0.
type ticker struct {
	interval time.Duration
	next     time.Time
}

// due reports whether the deadline has passed, and then sets the next one.
func (t *ticker) due(now time.Time) bool {
	if t.interval == 0 || now.Before(t.next) {
		return false
	}
	// Keep the phase, but do not make up for ticks that a slow client missed.
	t.next = now.Add(t.interval - now.Sub(t.next)%t.interval)
	return true
}

// session is one Subscribe call.
type session struct {
	*Server
	stream        gnmi.GNMI_SubscribeServer
	list          *gnmi.SubscriptionList
	subscriptions []*subscription
	depth         depth
}

// Subscribe implements §3.5.
func (s *Server) Subscribe(stream gnmi.GNMI_SubscribeServer) error {
	defer s.sessions.Add(-1)
	if s.sessions.Add(1) > maxSessions {
		return status.Errorf(codes.ResourceExhausted, "%d subscriptions are open, which is the limit", maxSessions)
	}
	req, err := stream.Recv()
	if errors.Is(err, io.EOF) || err == nil && req.GetSubscribe() == nil {
		return status.Error(codes.InvalidArgument, "the first request must be a subscription list")
	} else if err != nil {
		return err
	}
	list := req.GetSubscribe()
	depth, err := s.checkOptions(list.GetEncoding(), list.GetUseModels(), req.GetExtension())
	if err != nil {
		return err
	}
	if len(list.GetSubscription()) == 0 {
		return status.Error(codes.InvalidArgument, "the subscription list is empty")
	} else if len(list.GetSubscription()) > maxPaths {
		return errTooManyPaths
	}
	session := &session{Server: s, stream: stream, list: list, depth: depth}
	for _, requested := range list.GetSubscription() {
		if err := session.add(requested); err != nil {
			return Status(err)
		}
	}
	switch list.GetMode() {
	case gnmi.SubscriptionList_ONCE:
		return session.synchronize(s.Data.Snapshot())
	case gnmi.SubscriptionList_POLL:
		return Status(session.poll(stream.Context()))
	case gnmi.SubscriptionList_STREAM:
		return Status(session.follow(stream.Context()))
	}
	return status.Errorf(codes.InvalidArgument, "unknown mode %d", list.GetMode())
}

func (s *session) add(requested *gnmi.Subscription) error {
	patterns, err := s.patterns(s.list.GetPrefix(), requested.GetPath())
	if err != nil {
		return err
	}
	sub := &subscription{prefix: replyPrefix(s.list.GetPrefix(), requested.GetPath()), patterns: patterns}
	s.subscriptions = append(s.subscriptions, sub)
	if s.list.GetMode() != gnmi.SubscriptionList_STREAM {
		return nil
	}
	if sub.heartbeat, err = newTicker("heartbeat_interval", requested.GetHeartbeatInterval()); err != nil {
		return err
	}
	switch requested.GetMode() {
	case gnmi.SubscriptionMode_ON_CHANGE, gnmi.SubscriptionMode_TARGET_DEFINED:
		return nil
	case gnmi.SubscriptionMode_SAMPLE:
		interval := cmp.Or(requested.GetSampleInterval(), uint64(minInterval)) // §3.5.1.5.2: 0 is as often as the target can
		sub.sample, err = newTicker("sample_interval", interval)
		sub.suppress = requested.GetSuppressRedundant()
		if !sub.suppress {
			sub.heartbeat = ticker{} // every sample serves as a heartbeat
		}
		return err
	}
	return status.Errorf(codes.InvalidArgument, "unknown subscription mode %d", requested.GetMode())
}

func newTicker(field string, nanoseconds uint64) (ticker, error) {
	interval := time.Duration(min(nanoseconds, math.MaxInt64/2))
	if interval != 0 && interval < minInterval {
		return ticker{}, status.Errorf(codes.InvalidArgument, "%s is %v, and must be at least %v; it is in nanoseconds", field, interval, minInterval)
	}
	return ticker{interval, time.Now().Add(interval)}, nil
}

// synchronize sends all the data, unless the client wants only updates, and then sync_response.
func (s *session) synchronize(now store.Snapshot) error {
	for _, sub := range s.subscriptions {
		if sub.sample.interval != 0 {
			sub.sampled = now
		}
		if s.list.GetUpdatesOnly() {
			continue
		}
		if err := s.sendAll(sub, now); err != nil {
			return err
		}
	}
	return s.stream.Send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_SyncResponse{SyncResponse: true}})
}

// polls yields each poll that the client sends, and then why there are no more.
func (s *session) polls(ctx context.Context) <-chan inbound.Result[*gnmi.Poll] {
	return inbound.Receive(ctx, func() (*gnmi.Poll, error) {
		req, err := s.stream.Recv()
		if err == nil && (req.GetPoll() == nil || s.list.GetMode() != gnmi.SubscriptionList_POLL) {
			err = status.Error(codes.InvalidArgument, "only polls may follow the subscription list, and only in POLL mode")
		}
		return req.GetPoll(), err
	})
}

func (s *session) poll(ctx context.Context) error {
	for polls := s.polls(ctx); ; {
		if err := s.synchronize(s.Data.Snapshot()); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case r := <-polls:
			if errors.Is(r.Err, io.EOF) {
				return nil
			} else if r.Err != nil {
				return r.Err
			}
		}
	}
}

// follow serves a STREAM subscription.
func (s *session) follow(ctx context.Context) error {
	var onChange []tree.Path
	for _, sub := range s.subscriptions {
		if sub.sample.interval == 0 {
			onChange = append(onChange, sub.patterns...)
		}
	}
	subscriber, first := s.Data.Subscribe(onChange)
	defer subscriber.Close()
	if err := s.synchronize(first); err != nil {
		return err
	}
	timer := time.NewTimer(math.MaxInt64)
	defer timer.Stop()
	for requests := s.polls(ctx); ; {
		timer.Reset(s.untilDue())
		select {
		case <-ctx.Done():
			return ctx.Err()
		case r := <-requests:
			if !errors.Is(r.Err, io.EOF) { // a client may close its side and keep listening
				return r.Err
			}
		case <-subscriber.Wake():
		case <-timer.C:
		}
		// The events come first, so that no heartbeat shows a value before its change has been sent.
		events, now, err := subscriber.Take()
		if err == nil {
			err = s.sendEvents(events)
		}
		if err == nil {
			err = s.sendDue(now)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) untilDue() time.Duration {
	wait := time.Duration(math.MaxInt64)
	for _, sub := range s.subscriptions {
		for _, t := range []ticker{sub.sample, sub.heartbeat} {
			if t.interval != 0 {
				wait = min(wait, time.Until(t.next))
			}
		}
	}
	return wait
}

func (s *session) sendEvents(events []*store.Event) error {
	for _, event := range events {
		change := event.Change(s.Model)
		for _, sub := range s.subscriptions {
			if sub.sample.interval != 0 {
				continue
			}
			if err := s.send(sub, event.Time, everything, func(tree.Path) tree.Change { return change }); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendDue sends the samples and heartbeats whose time has come.
func (s *session) sendDue(now store.Snapshot) error {
	for _, sub := range s.subscriptions {
		clock := time.Now()
		sample, heartbeat := sub.sample.due(clock), sub.heartbeat.due(clock)
		whole := heartbeat || sample && !sub.suppress
		if sub.sample.interval != 0 && (sample || heartbeat) {
			wanted := everything
			if whole {
				wanted = deletesOnly
			}
			before := sub.sampled
			sub.sampled = now
			if err := s.send(sub, clock, wanted, between(before, now)); err != nil {
				return err
			}
		}
		if whole {
			if err := s.sendAll(sub, now); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *session) sendAll(sub *subscription, now store.Snapshot) error {
	return s.send(sub, time.Now(), everything, between(store.Snapshot{Model: s.Model}, now))
}

// between returns, for a pattern, the part of two snapshots that it can select.
func between(before, after store.Snapshot) func(tree.Path) tree.Change {
	return func(pattern tree.Path) tree.Change {
		at := pattern.Fixed()
		return tree.Change{Path: at, Before: before.At(at), After: after.At(at)}
	}
}

type selection bool

const (
	everything  selection = false
	deletesOnly selection = true
)

// send notifies the client of the differences within a change that its patterns select.
func (s *session) send(sub *subscription, at time.Time, wanted selection, changeFor func(pattern tree.Path) tree.Change) error {
	var updates []*gnmi.Update
	var deletes []*gnmi.Path
	flush := func() error {
		n := &gnmi.Notification{Timestamp: at.UnixNano(), Prefix: sub.prefix, Update: updates, Delete: deletes}
		updates, deletes = nil, nil
		return s.stream.Send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_Update{Update: n}})
	}
	for _, pattern := range sub.patterns {
		for c := range s.Model.Diff(pattern, changeFor(pattern)) {
			if !s.depth.reaches(pattern, s.Model.At(c.Path)) {
				continue
			}
			if c.After == nil {
				deletes = append(deletes, c.Path.Proto())
			} else if c.After.Value() != nil && wanted == everything {
				updates = append(updates, s.update(c.Path, c.After, s.list.GetEncoding()))
			}
			if len(updates)+len(deletes) == maxBatch {
				if err := flush(); err != nil {
					return err
				}
			}
		}
	}
	if updates == nil && deletes == nil {
		return nil
	}
	return flush()
}
