package bgp

import (
	"errors"
	"slices"
	"testing"
	"time"
)

// An inboxStep is an event, or else a passage of time.
type inboxStep struct {
	event Event
	wait  time.Duration
}

func up(preserved bool) inboxStep {
	s := &Session{Families: []Family{cmcast4}, GracefulRestart: true, RestartTime: time.Minute, Graceful: []Family{cmcast4}}
	if preserved {
		s.Preserved = s.Families
	}
	return inboxStep{event: Event{Up: s}}
}

func joins(ns ...int) inboxStep {
	u := &Update{}
	for _, n := range ns {
		u.Routes = append(u.Routes, Route{joinKey(n), new(*namingAttrs)})
	}
	return inboxStep{event: Event{Update: u}}
}

// After routes 1 and 2 were learnt, each story leaves the listed routes, by the
// listed number of changes.
func TestGracefulRestartHelper(t *testing.T) {
	var (
		lost     = inboxStep{event: Event{Down: &Down{Silent: true}}}
		notified = inboxStep{event: Event{Down: &Down{}}}
		end      = inboxStep{event: Event{Update: &Update{EndOfRIB: cmcast4}}}
		plain    = inboxStep{event: Event{Up: &Session{Families: []Family{cmcast4}}}}
	)
	for _, c := range []struct {
		name    string
		story   []inboxStep
		want    []int
		changes int
	}{
		{"kept for the restart time", []inboxStep{lost, {wait: 59 * time.Second}}, []int{1, 2}, 0},
		{"and no longer", []inboxStep{lost, {wait: time.Minute}}, nil, 2},
		{"not after a NOTIFICATION", []inboxStep{notified}, nil, 2},
		{"a whole restart changes nothing", []inboxStep{lost, up(true), joins(1, 2), end, {wait: time.Hour}}, []int{1, 2}, 0},
		{"kept until End-of-RIB", []inboxStep{lost, up(true), joins(1), {wait: 2 * time.Minute}}, []int{1, 2}, 0},
		{"which ends what was not repeated", []inboxStep{lost, up(true), joins(1), end}, []int{1}, 1},
		{"as does the stale time", []inboxStep{lost, up(true), joins(1), {wait: 6 * time.Minute}}, []int{1}, 1},
		{"forwarding was not preserved", []inboxStep{lost, up(false)}, nil, 2},
		{"the capability is gone", []inboxStep{lost, plain}, nil, 2},
		{"a second restart ends what is still stale", []inboxStep{lost, up(true), joins(1), lost}, []int{1}, 1},
		{"a peer without the capability", []inboxStep{notified, plain, joins(1), lost}, nil, 4},
		{"stale routes make room under the limit", []inboxStep{lost, up(true), joins(3, 4, 5)}, []int{3, 4, 5}, 5},
	} {
		in, now, changes := &RIBIn{Limit: 3, StaleTime: 6 * time.Minute}, time.Unix(0, 0), -2
		for _, step := range append([]inboxStep{up(false), joins(1, 2), end}, c.story...) {
			if now = now.Add(step.wait); step.wait > 0 {
				changes += len(in.Tick(now))
				continue
			}
			list, err := in.Handle(now, step.event)
			if changes += len(list); err != nil {
				t.Fatalf("%s: %v", c.name, err)
			}
		}
		var got []int
		for route := range in.All {
			got = append(got, int(route.NLRI[len(route.NLRI)-1]))
		}
		if slices.Sort(got); !slices.Equal(got, c.want) || changes != c.changes {
			t.Errorf("%s: routes %v by %d changes, want %v by %d", c.name, got, changes, c.want, c.changes)
		}
	}
}

func TestRouteLimitDropsAllUntilTheNextSession(t *testing.T) {
	in := &RIBIn{Limit: 2}
	for i, c := range []struct {
		step   inboxStep
		err    error
		routes int
	}{
		{up(false), nil, 0}, {joins(1, 2, 2), nil, 2}, {joins(3), ErrRouteLimit, 0}, {joins(4), nil, 0},
		{inboxStep{event: Event{Down: &Down{Silent: true}}}, nil, 0}, {up(true), nil, 0}, {joins(1), nil, 1},
	} {
		if _, err := in.Handle(time.Time{}, c.step.event); !errors.Is(err, c.err) || in.Len() != c.routes {
			t.Errorf("step %d: %d routes, %v", i, in.Len(), err)
		}
	}
}
