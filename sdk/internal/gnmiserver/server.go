// Package gnmiserver serves a plugin's store over gNMI 0.10.0, whose section
// numbers it cites. gRPC calls it on one goroutine for each call. Set blocks on the
// plugin and the disk. Get and Subscribe read snapshots, and delay no other call.
package gnmiserver

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/version"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

var encodings = []gnmi.Encoding{gnmi.Encoding_JSON, gnmi.Encoding_JSON_IETF, gnmi.Encoding_PROTO}

// maxPaths bounds the paths of a Get or Subscribe, so that a small request cannot ask for endless work.
const maxPaths = 1024

var errTooManyPaths = status.Errorf(codes.ResourceExhausted, "a request may have at most %d paths; use wildcard keys", maxPaths)

// Server is the gNMI service of one plugin.
type Server struct {
	gnmi.UnimplementedGNMIServer
	Model  tree.Model
	Data   *store.Data
	Config *store.Config

	sessions atomic.Int32 // open Subscribe calls
}

// Capabilities implements §3.2.
func (s *Server) Capabilities(context.Context, *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
	gnmiVersion, _ := proto.GetExtension(gnmi.File_github_com_openconfig_gnmi_proto_gnmi_gnmi_proto.Options(), gnmi.E_GnmiService).(string)
	return &gnmi.CapabilityResponse{
		SupportedModels:    []*gnmi.ModelData{{Name: s.Model.Module, Organization: "Pillion", Version: version.String()}},
		SupportedEncodings: encodings,
		GNMIVersion:        gnmiVersion,
	}, nil
}

// Get implements §3.3.
func (s *Server) Get(ctx context.Context, req *gnmi.GetRequest) (*gnmi.GetResponse, error) {
	depth, err := s.checkOptions(req.GetEncoding(), req.GetUseModels(), req.GetExtension())
	if err != nil {
		return nil, err
	}
	snapshot, now := s.Data.Snapshot(), time.Now().UnixNano()
	var keep func(*schema.Node) bool
	switch req.GetType() {
	case gnmi.GetRequest_ALL:
	case gnmi.GetRequest_CONFIG:
		snapshot.State = nil
		keep = func(n *schema.Node) bool { return n.Config }
	case gnmi.GetRequest_STATE:
		keep = func(n *schema.Node) bool { return !n.Config }
	case gnmi.GetRequest_OPERATIONAL:
		keep = func(n *schema.Node) bool { return !n.Config && n.Mirror == nil }
	default:
		return nil, status.Errorf(codes.InvalidArgument, "unknown data type %d", req.GetType())
	}

	paths := req.GetPath()
	if len(paths) == 0 {
		paths = []*gnmi.Path{nil} // the prefix alone
	} else if len(paths) > maxPaths {
		return nil, errTooManyPaths
	}
	resp, size := new(gnmi.GetResponse), 0
	for _, path := range paths {
		patterns, err := s.patterns(req.GetPrefix(), path)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return nil, Status(err)
		}
		n := &gnmi.Notification{Timestamp: now, Prefix: replyPrefix(req.GetPrefix(), path)}
		for _, pattern := range patterns {
			n.Update = append(n.Update, s.read(snapshot, pattern, keep, depth, req.GetEncoding())...)
		}
		if len(n.Update) == 0 {
			return nil, status.Errorf(codes.NotFound, "%s: there is no such data", patterns[0])
		}
		size += proto.Size(n)
		if size > endpoint.MaxMessage {
			return nil, status.Errorf(codes.ResourceExhausted, "the answer is over the limit of %d MiB; ask for less, or use Subscribe", endpoint.MaxMessage>>20)
		}
		resp.Notification = append(resp.Notification, n)
	}
	return resp, nil
}

// read returns an update for each node that the pattern selects, or in PROTO for each leaf in those.
func (s *Server) read(snapshot store.Snapshot, pattern tree.Path, keep func(*schema.Node) bool, depth depth, encoding gnmi.Encoding) (updates []*gnmi.Update) {
	for path, n := range s.Model.Matches(pattern, pattern.Fixed(), snapshot.At(pattern.Fixed())) {
		if keep != nil {
			n = tree.Filter(s.Model.At(path), n, keep)
		}
		if n == nil {
			continue
		}
		if depth != 0 {
			n = tree.Filter(s.Model.At(path), n, func(n *schema.Node) bool { return depth.reaches(pattern, n) })
		}
		if encoding != gnmi.Encoding_PROTO {
			updates = append(updates, s.update(path, n, encoding))
			continue
		}
		for c := range s.Model.Diff(nil, tree.Change{Path: path, After: n}) {
			if c.After.Value() != nil {
				updates = append(updates, s.update(c.Path, c.After, encoding))
			}
		}
	}
	return updates
}

func (s *Server) checkOptions(encoding gnmi.Encoding, models []*gnmi.ModelData, extensions []*gnmi_ext.Extension) (depth, error) {
	if !slices.Contains(encodings, encoding) {
		return 0, status.Errorf(codes.Unimplemented, "the encoding %s is unsupported; use one of %v", encoding, encodings)
	}
	for _, model := range models {
		if model.GetName() != s.Model.Module {
			return 0, status.Errorf(codes.Unimplemented, "the model %.60q is unsupported; this plugin has %s", model.GetName(), s.Model.Module)
		}
	}
	return depthOf(extensions)
}

// elems joins a prefix and a path (§2.4.1).
func (s *Server) elems(prefix, path *gnmi.Path) (elems []*gnmi.PathElem, _ error) {
	for _, p := range []*gnmi.Path{prefix, path} {
		// Clients use the origin for the kind of schema, or for the module.
		if origins := []string{"", "openconfig", "rfc7951", "pillion", s.Model.Module}; !slices.Contains(origins, p.GetOrigin()) {
			return nil, status.Errorf(codes.InvalidArgument, "the origin %.60q is unknown; leave it out, or use one of %s",
				p.GetOrigin(), strings.Join(origins[1:], ", "))
		}
		// Taking a path in the old form for the root would turn a small delete into a total one.
		if old := p.GetElement(); len(p.GetElem()) == 0 && len(old) > 0 { //nolint:staticcheck // old clients still send it
			var err error
			if p, err = ygot.StringToStructuredPath(strings.Join(old, "/")); err != nil {
				return nil, status.Error(codes.InvalidArgument, err.Error())
			}
		}
		elems = append(elems, p.GetElem()...)
	}
	const maxElems = 64
	if len(elems) > maxElems {
		return nil, status.Errorf(codes.InvalidArgument, "a path may have at most %d elements", maxElems)
	}
	return elems, nil
}

func (s *Server) patterns(prefix, path *gnmi.Path) ([]tree.Path, error) {
	elems, err := s.elems(prefix, path)
	if err != nil {
		return nil, err
	}
	return s.Model.Resolve(elems)
}

// replyPrefix reflects the request's target (§2.2.2.1) and origin. The paths that follow it are whole.
func replyPrefix(prefix, path *gnmi.Path) *gnmi.Path {
	reply := &gnmi.Path{Target: prefix.GetTarget(), Origin: cmp.Or(prefix.GetOrigin(), path.GetOrigin())}
	if reply.Target == "" && reply.Origin == "" {
		return nil
	}
	return reply
}

// Status gives an error of the store the code that §3.4.7 asks for.
func Status(err error) error {
	code := codes.Internal
	switch _, isStatus := err.(interface{ GRPCStatus() *status.Status }); {
	case err == nil || isStatus:
		return err
	case errors.Is(err, store.ErrNotApplied), errors.Is(err, store.ErrCommitState):
		code = codes.FailedPrecondition
	case errors.As(err, new(*tree.Error)), errors.Is(err, store.ErrRefused), errors.Is(err, store.ErrCommitID):
		code = codes.InvalidArgument
	case errors.Is(err, store.ErrBehind), errors.Is(err, store.ErrTooLarge):
		code = codes.ResourceExhausted
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	}
	return status.Error(code, err.Error())
}
