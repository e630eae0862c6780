package fanout

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/inbound"
	"github.com/pillion-net/pillion/internal/wait"
)

// retryInterval is how often a subscription looks for a plugin that is stopped or new.
const retryInterval = 250 * time.Millisecond

var errNotPoll = status.Error(codes.InvalidArgument, "only polls may follow the subscription list, and only in POLL mode")

// session is one Subscribe call. It has a call of its own to each plugin and no queue,
// so a client that does not read is the plugin's to notice, and delays no other.
type session struct {
	router  Router
	request *gnmi.SubscribeRequest
	list    *gnmi.SubscriptionList
	owners  []string // of each subscription

	mu     sync.Mutex // for sending
	stream gnmi.GNMI_SubscribeServer
}

// Subscribe merges the plugins' streams, with one sync_response. When a plugin is not
// running, the client gets a delete of its top container, and all its data when it returns.
func Subscribe(ctx context.Context, r Router, stream gnmi.GNMI_SubscribeServer) error {
	req, err := stream.Recv()
	list := req.GetSubscribe()
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case len(list.GetSubscription()) == 0:
		return status.Error(codes.InvalidArgument, "the first request must be a subscription list that is not empty")
	case len(list.GetSubscription()) > maxPaths:
		return errTooManyPaths
	}
	known, err := r.Plugins(ctx)
	if err != nil {
		return err
	}
	s := &session{router: r, request: req, list: list, stream: stream}
	for _, sub := range list.GetSubscription() {
		plugin, _, err := owner(known, list.GetPrefix(), sub.GetPath())
		if err != nil {
			return err
		}
		s.owners = append(s.owners, plugin)
	}
	switch list.GetMode() {
	case gnmi.SubscriptionList_ONCE:
		return s.once(ctx)
	case gnmi.SubscriptionList_POLL:
		return s.poll(ctx)
	case gnmi.SubscriptionList_STREAM:
		return s.follow(ctx)
	}
	return status.Errorf(codes.InvalidArgument, "unknown mode %d", list.GetMode())
}

func (s *session) send(resp *gnmi.SubscribeResponse) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stream.Send(resp)
}

// sendGone tells the client that a plugin is not running.
func (s *session) sendGone(plugin string) error {
	n := &gnmi.Notification{Timestamp: time.Now().UnixNano(), Delete: []*gnmi.Path{{Elem: []*gnmi.PathElem{{Name: plugin}}}}}
	sub := s.list.GetSubscription()[slices.IndexFunc(s.owners, func(owner string) bool { return owner == plugin || owner == every })]
	if target, origin := s.list.GetPrefix().GetTarget(), cmp.Or(s.list.GetPrefix().GetOrigin(), sub.GetPath().GetOrigin()); target+origin != "" {
		n.Prefix = &gnmi.Path{Target: target, Origin: origin}
	}
	return s.send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_Update{Update: n}})
}

// plugins returns those that the subscriptions may concern now.
func (s *session) plugins(ctx context.Context) (plugins []string, err error) {
	if slices.Contains(s.owners, every) {
		plugins, err = s.router.Plugins(ctx)
	}
	plugins = slices.DeleteFunc(slices.Concat(plugins, s.owners), func(name string) bool { return name == every })
	return slices.Compact(slices.Sorted(slices.Values(plugins))), err
}

// A feed is a session's call to one plugin.
type feed struct {
	plugin string
	// stream is nil if the plugin is stopped, or no subscription concerns it.
	stream  gnmi.GNMI_SubscribeClient
	stopped bool
	// refusals has, for each subscription, why its wildcards select nothing in this plugin, or nil.
	refusals []error
}

// open subscribes to a plugin.
func (s *session) open(ctx context.Context, plugin string, mode gnmi.SubscriptionList_Mode, updatesOnly bool) (feed, error) {
	f := feed{plugin: plugin, refusals: make([]error, len(s.owners))}
	c, err := client(s.router, plugin)
	if err != nil {
		return f, err
	}
	models, err := modelsFor(ctx, c, s.list.GetUseModels())
	if err != nil {
		return f, err
	}
	subscribe := func(mode gnmi.SubscriptionList_Mode, updatesOnly bool, subs ...*gnmi.Subscription) (gnmi.GNMI_SubscribeClient, error) {
		stream, err := c.Subscribe(ctx)
		if err != nil {
			return nil, err
		}
		// If the call has ended already, Recv gives the reason.
		_ = stream.Send(&gnmi.SubscribeRequest{Extension: s.request.GetExtension(), Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: &gnmi.SubscriptionList{
			Prefix: s.list.GetPrefix(), Subscription: subs, Mode: mode, UseModels: models, Encoding: s.list.GetEncoding(), UpdatesOnly: updatesOnly,
		}}})
		return stream, nil
	}
	var own []*gnmi.Subscription
	for i, sub := range s.list.GetSubscription() {
		if s.owners[i] == every {
			// A plugin refuses a whole list for one path that is not in its model, so try each alone.
			probe, err := subscribe(gnmi.SubscriptionList_ONCE, true, sub)
			for err == nil {
				_, err = probe.Recv()
			}
			if foreign(err) {
				f.refusals[i] = err
				continue
			} else if !errors.Is(err, io.EOF) {
				return f, err
			}
		} else if s.owners[i] != plugin {
			continue
		}
		own = append(own, sub)
	}
	if own != nil {
		f.stream, err = subscribe(mode, updatesOnly, own...)
	}
	return f, err
}

// relay passes on a feed's updates, up to its next sync_response.
func (s *session) relay(f feed) error {
	for {
		resp, err := f.stream.Recv()
		if err != nil || resp.GetSyncResponse() {
			return err
		}
		if err := s.send(resp); err != nil {
			return err
		}
	}
}

// synchronize opens a feed from each plugin, and sends their data and then sync_response.
func (s *session) synchronize(ctx context.Context, mode gnmi.SubscriptionList_Mode) ([]feed, error) {
	plugins, err := s.plugins(ctx)
	if err != nil {
		return nil, err
	}
	feeds := make([]feed, len(plugins))
	for i, plugin := range plugins {
		f, err := s.open(ctx, plugin, mode, s.list.GetUpdatesOnly())
		if err == nil && f.stream != nil {
			err = s.relay(f)
		}
		if stopped(err) && (s.list.GetMode() != gnmi.SubscriptionList_ONCE || !slices.Contains(s.owners, plugin)) {
			f, err = feed{plugin: plugin, stopped: true}, s.sendGone(plugin)
		}
		if err != nil {
			return nil, err
		}
		feeds[i] = f
	}
	for i := range s.owners {
		if len(feeds) > 0 && !slices.ContainsFunc(feeds, func(f feed) bool { return f.stopped || f.refusals[i] == nil }) {
			return nil, feeds[0].refusals[i]
		}
	}
	return feeds, s.send(&gnmi.SubscribeResponse{Response: &gnmi.SubscribeResponse_SyncResponse{SyncResponse: true}})
}

func (s *session) once(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	_, err := s.synchronize(ctx, gnmi.SubscriptionList_ONCE)
	return err
}

func (s *session) poll(ctx context.Context) error {
	for requests := inbound.Receive(ctx, s.stream.Recv); ; {
		if err := s.once(ctx); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case r := <-requests:
			if errors.Is(r.Err, io.EOF) {
				return nil
			} else if r.Message.GetPoll() == nil {
				return cmp.Or(r.Err, errNotPoll)
			}
		}
	}
}

func (s *session) follow(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	feeds, err := s.synchronize(ctx, gnmi.SubscriptionList_STREAM)
	if err != nil {
		return err
	}
	followed := map[string]bool{}
	keep := func(f feed) {
		followed[f.plugin] = true
		group.Go(func() error { return s.keep(ctx, f) })
	}
	for _, f := range feeds {
		keep(f)
	}
	group.Go(func() error {
		for requests := inbound.Receive(ctx, s.stream.Recv); ; {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case r := <-requests:
				if !errors.Is(r.Err, io.EOF) { // a client may close its side and keep listening
					return cmp.Or(r.Err, errNotPoll)
				}
			case <-time.After(4 * retryInterval):
			}
			plugins, err := s.plugins(ctx)
			if err != nil {
				return err
			}
			for _, plugin := range plugins {
				if !followed[plugin] {
					keep(feed{plugin: plugin, stopped: true})
				}
			}
		}
	})
	return group.Wait()
}

// keep relays a feed, and opens it again whenever its plugin has returned.
func (s *session) keep(ctx context.Context, f feed) error {
	for {
		for f.stopped {
			next, err := s.open(ctx, f.plugin, gnmi.SubscriptionList_STREAM, false) // changes were missed
			if err == nil {
				f = next
			} else if !stopped(err) {
				return err
			} else if err := wait.Sleep(ctx, retryInterval); err != nil {
				return err
			}
		}
		if f.stream == nil {
			return nil
		}
		var err error
		for err == nil {
			err = s.relay(f)
		}
		if !stopped(err) {
			return err
		}
		f.stopped = true
		if err := cmp.Or(s.sendGone(f.plugin), wait.Sleep(ctx, retryInterval)); err != nil {
			return err
		}
	}
}
