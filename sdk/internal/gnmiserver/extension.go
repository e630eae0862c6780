package gnmiserver

import (
	"context"
	"regexp"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

const (
	// defaultRollback is the time to confirm a commit that names none.
	defaultRollback = 10 * time.Minute
	maxRollback     = 365 * 24 * time.Hour
	// maxName bounds a commit's ID, a transaction's token, and the number of its plugins.
	maxName = 256
)

// To ignore an extension would break what the client was promised.
var errExtension = status.Error(codes.Unimplemented, "of gNMI's extensions, Get and Subscribe take one Depth, and Set takes one Commit")

// depth is the level of the Depth extension: how far below a path its leaves may be. 0 is no limit.
type depth uint32

func depthOf(extensions []*gnmi_ext.Extension) (depth, error) {
	if len(extensions) == 0 {
		return 0, nil
	} else if len(extensions) > 1 || extensions[0].GetDepth() == nil {
		return 0, errExtension
	}
	return depth(extensions[0].GetDepth().GetLevel()), nil
}

// reaches reports whether a node that a pattern selects is within the depth. A container or entry is if its leaves are.
func (d depth) reaches(pattern tree.Path, n *schema.Node) bool {
	if d == 0 {
		return true
	}
	levels := -int64(len(pattern))
	if !n.IsLeaf() {
		levels++
	}
	for ; n.Parent != nil; n = n.Parent {
		levels++
	}
	return levels <= int64(d)
}

// setOptions is the extensions of a Set. Either may be nil.
type setOptions struct {
	commit      *gnmi_ext.Commit
	transaction *pluginv1.Transaction
}

var pluginName = regexp.MustCompile(`^[A-Za-z_][\w.-]{0,99}$`)

func (s *Server) setOptionsOf(extensions []*gnmi_ext.Extension) (o setOptions, _ error) {
	for _, e := range extensions {
		switch {
		case e.GetCommit() != nil && o.commit == nil:
			o.commit = e.GetCommit()
		case e.GetRegisteredExt().GetId() == gnmi_ext.ExtensionID_EID_EXPERIMENTAL && o.transaction == nil:
			o.transaction = new(pluginv1.Transaction)
			if proto.Unmarshal(e.GetRegisteredExt().GetMsg(), o.transaction) != nil {
				return o, errExtension
			}
		default:
			return o, errExtension
		}
	}
	if t := o.transaction; t != nil {
		plugins := t.GetPlugins()
		if o.commit.GetCommit() == nil || t.GetToken() == "" || max(len(t.GetToken()), len(plugins)) > maxName ||
			!slices.Contains(plugins, s.Model.Top.Name) || len(slices.Compact(slices.Sorted(slices.Values(plugins)))) < len(plugins) ||
			slices.ContainsFunc(plugins, func(name string) bool { return !pluginName.MatchString(name) }) {
			return o, status.Error(codes.InvalidArgument, "a Transaction needs a CommitRequest, a token, and the names of its plugins, this one among them")
		}
	}
	if o.commit != nil && (o.commit.GetId() == "" || len(o.commit.GetId()) > maxName || o.commit.GetAction() == nil) {
		return o, status.Errorf(codes.InvalidArgument, "the Commit extension needs an action, and an ID of 1 to %d bytes", maxName)
	}
	return o, nil
}

func rollbackDuration(d *durationpb.Duration) (time.Duration, error) {
	if d.CheckValid() != nil || d.AsDuration() <= 0 || d.AsDuration() > maxRollback {
		return 0, status.Error(codes.InvalidArgument, "rollback_duration must be more than 0, and at most a year")
	}
	return d.AsDuration(), nil
}

// commit makes an edit as the extensions ask. empty says that the Set has no paths.
func (s *Server) commit(ctx context.Context, o setOptions, edit store.Edit, empty bool) (err error) {
	id := o.commit.GetId()
	switch {
	case o.commit == nil:
		return s.Config.Commit(ctx, edit)
	case o.transaction.GetDryRun():
		return s.Config.Check(ctx, edit)
	case o.commit.GetCommit() != nil:
		terms := store.Terms{ID: id, Within: defaultRollback, Token: o.transaction.GetToken(), Plugins: o.transaction.GetPlugins()}
		if d := o.commit.GetCommit().GetRollbackDuration(); d != nil {
			if terms.Within, err = rollbackDuration(d); err != nil {
				return err
			}
		}
		return s.Config.CommitPending(ctx, edit, terms)
	case !empty:
		return status.Error(codes.InvalidArgument, "a Set that confirms, cancels or postpones a commit cannot change anything too")
	case o.commit.GetConfirm() != nil:
		return s.Config.Confirm(ctx, id)
	case o.commit.GetCancel() != nil:
		return s.Config.Cancel(ctx, id)
	}
	within, err := rollbackDuration(o.commit.GetSetRollbackDuration().GetRollbackDuration())
	if err != nil {
		return err
	}
	return s.Config.Postpone(ctx, id, within)
}
