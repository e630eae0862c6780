// Package pluginserver serves what every plugin offers beside gNMI: its status, its
// schema, and previews of a configuration. gRPC calls it on one goroutine for each
// call. A preview waits for any Set in progress, and GetInfo for the host agent.
package pluginserver

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/version"
	"github.com/pillion-net/pillion/sdk/internal/gnmiserver"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// Server is the PluginService of one plugin.
type Server struct {
	pluginv1.UnimplementedPluginServiceServer
	Daemon  *daemon.Daemon
	Model   tree.Model
	Data    *store.Data
	Config  *store.Config
	Summary atomic.Pointer[string]
}

// GetStatus returns the plugin's version and health.
func (s *Server) GetStatus(context.Context, *pluginv1.GetStatusRequest) (*pluginv1.GetStatusResponse, error) {
	resp := &pluginv1.GetStatusResponse{Name: s.Model.Top.Name, Version: version.String(), Started: timestamppb.New(s.Daemon.Started), Enabled: s.enabled()}
	resp.JudgesRelayedCalls = true
	if summary := s.Summary.Load(); summary != nil {
		resp.Summary = strings.ToValidUTF8(*summary, "?")
	}
	if p := s.Config.Pending(); p != nil {
		resp.PendingCommit = &pluginv1.PendingCommit{Id: p.ID, Deadline: timestamppb.New(p.Deadline), Plugins: p.Plugins}
	}
	for _, p := range s.Daemon.Health.Problems() {
		resp.Problems = append(resp.Problems, &pluginv1.Problem{Subject: p.Subject, Detail: strings.ToValidUTF8(p.Detail, "?"), Remedy: p.Remedy})
	}
	return resp, nil
}

// enabled returns the value of config/enabled, or nil if the model has no such leaf.
func (s *Server) enabled() *bool {
	path, err := s.Model.ResolveOne([]*gnmi.PathElem{{Name: s.Model.Top.Name}, {Name: "config"}, {Name: "enabled"}})
	if err != nil {
		return nil
	}
	value := s.Data.Snapshot().Config.Get(path).Value()
	return new(value != nil && value[0].Text == "true")
}

// RegisterMetrics adds the metrics that every plugin has.
func (s *Server) RegisterMetrics() {
	metrics := s.Daemon.CommonMetrics()
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "pillion_gnmi_subscriptions", Help: "Open gNMI STREAM subscriptions."},
		func() float64 { return float64(s.Data.Subscribers()) })
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "pillion_enabled", Help: "0 while config/enabled is false."}, func() float64 {
		if enabled := s.enabled(); enabled != nil && !*enabled {
			return 0
		}
		return 1
	})
}

// GetSchema lists the nodes of the plugin's model.
func (s *Server) GetSchema(context.Context, *pluginv1.GetSchemaRequest) (*pluginv1.GetSchemaResponse, error) {
	return &pluginv1.GetSchemaResponse{Root: describe(s.Model.Top)}, nil
}

var kinds = map[schema.Kind]pluginv1.SchemaNode_Kind{
	schema.Container: pluginv1.SchemaNode_KIND_CONTAINER, schema.List: pluginv1.SchemaNode_KIND_LIST,
	schema.Leaf: pluginv1.SchemaNode_KIND_LEAF, schema.LeafList: pluginv1.SchemaNode_KIND_LEAF_LIST,
}

func describe(n *schema.Node) *pluginv1.SchemaNode {
	d := &pluginv1.SchemaNode{Name: n.Name, Kind: kinds[n.Kind], Description: n.Description, Config: n.Config}
	if n.IsLeaf() {
		d.Values = n.Type.Values()
	}
	for _, key := range n.Keys {
		d.Keys = append(d.Keys, key.Name)
	}
	for _, child := range n.Children {
		d.Children = append(d.Children, describe(child))
	}
	return d
}

// GetConfig returns what clients have set.
func (s *Server) GetConfig(ctx context.Context, req *pluginv1.GetConfigRequest) (*pluginv1.GetConfigResponse, error) {
	config := s.Config.Backup()
	switch caller := daemon.CallerOf(ctx); {
	case !req.GetWithSecrets():
		config = s.Config.Explicit()
	case s.Daemon.MayWrite(caller):
		s.Daemon.Log.Info("secrets read", "by", caller.String())
	default:
		s.Daemon.Log.Warn("secrets refused", "by", caller.String())
		return nil, status.Errorf(codes.PermissionDenied, "%s may not read the secrets of %s; that needs write access", caller.Principal(), s.Model.Top.Name)
	}
	resp := &pluginv1.GetConfigResponse{Config: []byte(`{"` + s.Model.Module + ":" + s.Model.Top.Name + `":{}}`), WithSecrets: req.GetWithSecrets()}
	if config.Get(tree.Path{{Schema: s.Model.Top}}) != nil {
		resp.Config = s.Model.JSON(s.Model.Root, config, tree.IETF)
	}
	return resp, nil
}

// PreviewConfig checks a configuration and returns what it would change.
func (s *Server) PreviewConfig(ctx context.Context, req *pluginv1.PreviewConfigRequest) (*pluginv1.PreviewConfigResponse, error) {
	mayWrite := s.Daemon.MayWrite(daemon.CallerOf(ctx))
	decoder := &tree.Decoder{Model: s.Model}
	changes, err := s.Config.Preview(ctx, func(running *tree.Node) (*tree.Node, error) {
		decoder.Running = running
		config, err := gnmiserver.DecodeJSON(decoder, nil, req.GetConfig())
		if err == nil && req.GetMerge() {
			config = tree.Merge(s.Model.Root, running, config)
		}
		// Whether a secret would change tells whether a guess at it is right.
		if err == nil && !mayWrite && len(decoder.Secrets) > 0 {
			err = decoder.Secrets[0].Errorf("a read-only client cannot compare a secret; write %s in its place", schema.Hidden)
		}
		return config, err
	})
	if err != nil {
		return nil, s.withFault(err, decoder, req.GetConfig())
	}
	resp := new(pluginv1.PreviewConfigResponse)
	for _, c := range changes {
		resp.Changes = append(resp.Changes, &pluginv1.Change{Path: c.Path, Before: c.Before, After: c.After})
	}
	return resp, nil
}

// withFault returns err as a status that says where in the request's JSON the fault is.
func (s *Server) withFault(err error, decoder *tree.Decoder, config []byte) error {
	placed, ok := errors.AsType[*tree.Error](err)
	if !ok {
		return gnmiserver.Status(err)
	}
	fault := &pluginv1.Fault{Path: placed.Path, Pointer: decoder.Pointer}
	if len(fault.Pointer) == 0 {
		// It decoded, and broke a constraint. Go through it again for the deepest node on the fault's path.
		decoder.Visit = func(path tree.Path) {
			if rest, within := strings.CutPrefix(placed.Path, path.String()); within && (rest == "" || rest[0] == '/' || rest[0] == '[') {
				fault.Pointer = slices.Clone(decoder.Pointer)
			}
		}
		_, _ = gnmiserver.DecodeJSON(decoder, nil, config)
	}
	st := status.Convert(gnmiserver.Status(err))
	if detailed, err := st.WithDetails(fault); err == nil {
		st = detailed
	}
	return st.Err()
}
