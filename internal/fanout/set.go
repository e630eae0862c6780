package fanout

import (
	"context"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/jsonyaml"
)

// Set gives each plugin its part of a request, all or nothing.
func Set(ctx context.Context, r Router, req *gnmi.SetRequest) (*gnmi.SetResponse, error) {
	var commit *gnmi_ext.Commit
	for _, e := range req.GetExtension() {
		if e.GetCommit() == nil || commit != nil {
			return nil, status.Error(codes.Unimplemented, "of gNMI's extensions, Set takes one Commit")
		}
		commit = e.GetCommit()
	}
	if len(req.GetUnionReplace()) > 0 {
		return nil, status.Error(codes.Unimplemented, "union_replace is unsupported; there is one origin, so use replace")
	}
	known, err := r.Plugins(ctx)
	if err != nil {
		return nil, err
	}
	s := splitter{known: known, prefix: req.GetPrefix(), parts: Parts{}}
	if err := s.split(req); err != nil {
		return nil, err
	}
	switch {
	case commit == nil || commit.GetCommit() != nil:
		err = Commit(ctx, r, s.parts, commit)
	case len(s.results) > 0:
		err = status.Error(codes.InvalidArgument, "a Set that confirms, cancels or postpones a commit cannot change anything too")
	default:
		err = Decide(ctx, r, commit)
	}
	if err != nil {
		return nil, err
	}
	return &gnmi.SetResponse{Prefix: req.GetPrefix(), Response: s.results, Timestamp: time.Now().UnixNano()}, nil
}

type splitter struct {
	known   []string
	prefix  *gnmi.Path
	parts   Parts
	results []*gnmi.UpdateResult
}

func (s *splitter) part(plugin string) *gnmi.SetRequest {
	if s.parts[plugin] == nil {
		s.parts[plugin] = &gnmi.SetRequest{Prefix: s.prefix}
	}
	return s.parts[plugin]
}

// owner is the function of that name, but takes the root alone for every plugin.
func (s *splitter) owner(path *gnmi.Path) (string, error) {
	plugin, root, err := owner(s.known, s.prefix, path)
	if plugin == every && !root {
		return "", status.Error(codes.InvalidArgument, "in a Set, a path is the root or begins with a plugin's name")
	} else if root && len(s.known) == 0 {
		return "", errNoPlugin
	}
	return plugin, err
}

func (s *splitter) split(req *gnmi.SetRequest) error {
	for _, path := range req.GetDelete() {
		plugin, err := s.owner(path)
		if err != nil {
			return err
		}
		plugins := []string{plugin}
		if plugin == every {
			plugins = s.known
		}
		for _, plugin := range plugins {
			part := s.part(plugin)
			part.Delete = append(part.Delete, path)
		}
		s.results = append(s.results, &gnmi.UpdateResult{Path: path, Op: gnmi.UpdateResult_DELETE})
	}
	for i, update := range slices.Concat(req.GetReplace(), req.GetUpdate()) {
		op := gnmi.UpdateResult_UPDATE
		if i < len(req.GetReplace()) {
			op = gnmi.UpdateResult_REPLACE
		}
		plugin, err := s.owner(update.GetPath())
		values := map[string]*gnmi.TypedValue{plugin: update.GetVal()}
		if plugin == every {
			values, err = s.sections(update.GetVal(), op)
		}
		if err != nil {
			return err
		}
		for plugin, value := range values {
			part, u := s.part(plugin), &gnmi.Update{Path: update.GetPath(), Val: value}
			if op == gnmi.UpdateResult_REPLACE {
				part.Replace = append(part.Replace, u)
			} else {
				part.Update = append(part.Update, u)
			}
		}
		s.results = append(s.results, &gnmi.UpdateResult{Path: update.GetPath(), Op: op})
	}
	return nil
}

// sections splits a value for the root. A replace empties the plugins that it leaves out.
func (s *splitter) sections(v *gnmi.TypedValue, op gnmi.UpdateResult_Operation) (map[string]*gnmi.TypedValue, error) {
	doc, err := jsonyaml.ParseJSON(slices.Concat(v.GetJsonVal(), v.GetJsonIetfVal(), []byte(v.GetAsciiVal())))
	if err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "/: in the value, which must be JSON: %v", err)
	} else if doc.Kind != jsonyaml.Object {
		return nil, status.Error(codes.InvalidArgument, "/: expected an object, with a member for each plugin")
	}
	members := map[string][]*jsonyaml.Value{}
	if op == gnmi.UpdateResult_REPLACE {
		for _, plugin := range s.known {
			members[plugin] = nil
		}
	}
	for _, member := range doc.Items {
		plugin, err := named(s.known, member.Name)
		if err != nil {
			return nil, err
		}
		members[plugin] = append(members[plugin], member)
	}
	values := map[string]*gnmi.TypedValue{}
	for plugin, items := range members {
		section := &jsonyaml.Value{Kind: jsonyaml.Object, Items: items}
		values[plugin] = &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: section.JSON()}}
	}
	return values, nil
}
