package gnmiserver

import (
	"context"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// Set implements §3.4: the deletes, then the replaces, then the updates, as one transaction.
func (s *Server) Set(ctx context.Context, req *gnmi.SetRequest) (*gnmi.SetResponse, error) {
	options, err := s.setOptionsOf(req.GetExtension())
	if err != nil {
		return nil, err
	}
	if len(req.GetUnionReplace()) > 0 {
		return nil, status.Error(codes.Unimplemented, "union_replace is unsupported; a plugin has one origin, so use replace")
	}
	resp := &gnmi.SetResponse{Prefix: req.GetPrefix()}
	edit := func(config *tree.Node) (_ *tree.Node, err error) {
		decoder := &tree.Decoder{Model: s.Model, Running: config}
		for _, path := range req.GetDelete() {
			if config, err = s.delete(config, req.GetPrefix(), path); err != nil {
				return nil, err
			}
			resp.Response = append(resp.Response, &gnmi.UpdateResult{Path: path, Op: gnmi.UpdateResult_DELETE})
		}
		for i, update := range slices.Concat(req.GetReplace(), req.GetUpdate()) {
			op := gnmi.UpdateResult_UPDATE
			if i < len(req.GetReplace()) {
				op = gnmi.UpdateResult_REPLACE
			}
			if config, err = s.write(config, decoder, req.GetPrefix(), update, op); err != nil {
				return nil, err
			}
			resp.Response = append(resp.Response, &gnmi.UpdateResult{Path: update.GetPath(), Op: op})
		}
		return config, nil
	}
	if err := s.commit(ctx, options, edit, len(req.GetDelete())+len(req.GetReplace())+len(req.GetUpdate()) == 0); err != nil {
		return nil, Status(err)
	}
	resp.Timestamp = time.Now().UnixNano()
	return resp, nil
}

// delete implements §3.4.6. Deleting what is absent succeeds.
func (s *Server) delete(config *tree.Node, prefix, path *gnmi.Path) (*tree.Node, error) {
	patterns, err := s.patterns(prefix, path)
	if err != nil {
		return nil, err
	}
	// A wildcard passes over what cannot be deleted, as long as it selects something that can.
	deletable := false
	for _, pattern := range patterns {
		if err = s.Model.Writable(pattern); err == nil && s.Model.At(pattern).IsKey() {
			err = pattern.Errorf("a key cannot be deleted; delete its entry")
		}
		if err != nil {
			continue
		}
		deletable = true
		for match := range s.Model.Matches(pattern, nil, config) {
			config = s.Model.Put(config, match, nil)
		}
	}
	if !deletable {
		return nil, err
	}
	return config, nil
}

// write implements §3.4.4.
func (s *Server) write(config *tree.Node, d *tree.Decoder, prefix *gnmi.Path, update *gnmi.Update, op gnmi.UpdateResult_Operation) (*tree.Node, error) {
	elems, err := s.elems(prefix, update.GetPath())
	if err != nil {
		return nil, err
	}
	path, err := s.Model.ResolveOne(elems)
	if err != nil {
		return nil, err
	}
	n, err := decode(d, path, update.GetVal())
	if err != nil {
		return nil, err
	}
	// An empty leaf-list is nil, and takes the old one's place even in an update.
	if node := s.Model.At(path); op == gnmi.UpdateResult_UPDATE && !node.IsLeaf() {
		n = tree.Merge(node, config.Get(path), n)
	}
	return s.Model.Put(config, path, n), nil
}
