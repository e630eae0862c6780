package fanout

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
)

const (
	// transactionTime is how long the plugins keep a change across them whose client has died.
	transactionTime = time.Minute
	// probeTime bounds a call whose failure can be passed over.
	probeTime = 10 * time.Second
)

// Parts holds each plugin's part of a change.
type Parts map[string]*gnmi.SetRequest

// CommitWithin returns the extension for a change that is undone unless it is confirmed in time. It has a new ID.
func CommitWithin(d time.Duration) *gnmi_ext.Commit {
	request := &gnmi_ext.CommitRequest{RollbackDuration: durationpb.New(d)}
	return &gnmi_ext.Commit{Id: rand.Text()[:8], Action: &gnmi_ext.Commit_Commit{Commit: request}}
}

// Confirm returns the extension that keeps a pending commit.
func Confirm(id string) *gnmi_ext.Commit {
	return &gnmi_ext.Commit{Id: id, Action: &gnmi_ext.Commit_Confirm{Confirm: new(gnmi_ext.CommitConfirm)}}
}

// Cancel returns the extension that undoes a pending commit.
func Cancel(id string) *gnmi_ext.Commit {
	return &gnmi_ext.Commit{Id: id, Action: &gnmi_ext.Commit_Cancel{Cancel: new(gnmi_ext.CommitCancel)}}
}

// send makes a Set of part, which may be nil, with those extensions that are not nil.
func send(ctx context.Context, r Router, plugin string, part *gnmi.SetRequest, commit *gnmi_ext.Commit, t *pluginv1.Transaction) error {
	req := &gnmi.SetRequest{Prefix: part.GetPrefix(), Delete: part.GetDelete(), Replace: part.GetReplace(), Update: part.GetUpdate()}
	if commit != nil {
		req.Extension = append(req.Extension, &gnmi_ext.Extension{Ext: &gnmi_ext.Extension_Commit{Commit: commit}})
	}
	if t != nil {
		msg, err := proto.Marshal(t)
		if err != nil {
			return err
		}
		registered := &gnmi_ext.RegisteredExtension{Id: gnmi_ext.ExtensionID_EID_EXPERIMENTAL, Msg: msg}
		req.Extension = append(req.Extension, &gnmi_ext.Extension{Ext: &gnmi_ext.Extension_RegisteredExt{RegisteredExt: registered}})
	}
	c, err := client(r, plugin)
	if err == nil {
		_, err = c.Set(ctx, req)
	}
	return err
}

// Commit makes a change in all of its plugins or in none. With a commit request, the change is left pending.
//
// Every plugin checks its part, and then makes it as a pending commit, the lead first. Confirming
// that in the lead is the one step that decides. The others learn the outcome from the lead.
func Commit(ctx context.Context, r Router, parts Parts, request *gnmi_ext.Commit) error {
	plugins := slices.Sorted(maps.Keys(parts))
	switch {
	case len(plugins) == 0 && request != nil:
		return status.Error(codes.InvalidArgument, "a commit that is to be confirmed needs a change")
	case len(plugins) == 0:
		return nil
	case len(plugins) == 1:
		return send(ctx, r, plugins[0], parts[plugins[0]], request, nil)
	}
	commit, token := cmp.Or(request, CommitWithin(transactionTime)), rand.Text()
	for _, plugin := range plugins {
		if err := send(ctx, r, plugin, parts[plugin], commit, &pluginv1.Transaction{Token: token, Plugins: plugins, DryRun: true}); err != nil {
			return reword(err, plugin, "no plugin was changed")
		}
	}
	abort := func(begun []string) { hasten(ctx, r, begun, Cancel(commit.GetId())) }
	for i, plugin := range plugins {
		if err := send(ctx, r, plugin, parts[plugin], commit, &pluginv1.Transaction{Token: token, Plugins: plugins}); err != nil {
			// A plugin that refused has nothing to undo, and what is pending there may be another client's.
			if unanswered(err) {
				i++
			}
			abort(plugins[:i])
			return reword(err, plugin, "no plugin keeps the change")
		}
	}
	if request != nil {
		return nil
	}
	switch err := send(ctx, r, plugins[0], nil, Confirm(commit.GetId()), nil); {
	case unanswered(err):
		abort(plugins)
		return reword(err, plugins[0], "every plugin keeps the change or none does; 'pillion config show' says which")
	case err != nil:
		abort(plugins)
		return reword(err, plugins[0], "no plugin keeps the change")
	}
	hasten(ctx, r, plugins[1:], Confirm(commit.GetId()))
	return nil
}

// unanswered reports whether a call that failed may have taken effect.
func unanswered(err error) bool {
	return slices.Contains([]codes.Code{codes.Unavailable, codes.Canceled, codes.DeadlineExceeded}, status.Code(err))
}

// hasten has plugins settle a commit now. One that misses this does so by itself, so errors do not matter.
func hasten(ctx context.Context, r Router, plugins []string, action *gnmi_ext.Commit) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), probeTime)
	defer cancel()
	for _, plugin := range plugins {
		_ = send(ctx, r, plugin, nil, action, nil)
	}
}

func reword(err error, plugin, outcome string) error {
	return status.Errorf(status.Code(err), "%s: %s (%s)", plugin, status.Convert(err).Message(), outcome)
}

// Pending returns the pending commit of each plugin that has one. It fails only if no plugin answers.
func Pending(ctx context.Context, r Router) (map[string]*pluginv1.PendingCommit, error) {
	known, err := r.Plugins(ctx)
	if err != nil {
		return nil, err
	}
	pending, refusal := map[string]*pluginv1.PendingCommit{}, errNoPlugin
	for _, plugin := range known {
		conn, err := r.Dial(plugin)
		if err != nil {
			return nil, err
		}
		// A plugin that hangs or refuses must not stand in the way of confirming another's commit.
		probe, cancel := context.WithTimeout(ctx, probeTime)
		resp, err := pluginv1.NewPluginServiceClient(conn).GetStatus(probe, new(pluginv1.GetStatusRequest))
		cancel()
		if !stopped(err) && refusal != nil {
			refusal = err
		}
		if p := resp.GetPendingCommit(); p != nil {
			pending[plugin] = p
		}
	}
	return pending, refusal
}

// Decide confirms, cancels or postpones the commit that the extension names, wherever it is pending.
func Decide(ctx context.Context, r Router, action *gnmi_ext.Commit) error {
	pending, err := Pending(ctx, r)
	if err != nil {
		return err
	} else if len(pending) == 0 {
		return status.Error(codes.FailedPrecondition, "no commit is pending; it was confirmed or undone, or never made")
	}
	var leads, followers []string
	for plugin, p := range pending {
		switch spans := p.GetPlugins(); {
		case p.GetId() != action.GetId():
		case len(spans) > 0 && spans[0] != plugin:
			leads, followers = append(leads, spans[0]), append(followers, plugin)
		default:
			leads = append(leads, plugin)
		}
	}
	if leads == nil {
		return status.Errorf(codes.InvalidArgument, "no pending commit has the ID %.60q", action.GetId())
	}
	for _, lead := range slices.Compact(slices.Sorted(slices.Values(leads))) {
		if err := send(ctx, r, lead, nil, action, nil); err != nil {
			return err
		}
	}
	hasten(ctx, r, followers, action)
	return nil
}
