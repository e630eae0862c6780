package fanout

import (
	"context"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pillion-net/pillion/internal/endpoint"
)

// Capabilities returns the models of the running plugins.
func Capabilities(ctx context.Context, r Router, req *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
	known, err := r.Plugins(ctx)
	if err != nil {
		return nil, err
	}
	var merged *gnmi.CapabilityResponse
	for _, plugin := range known {
		c, err := client(r, plugin)
		if err != nil {
			return nil, err
		}
		switch resp, err := c.Capabilities(ctx, req); {
		case stopped(err):
		case err != nil:
			return nil, err
		case merged == nil:
			merged = resp
		default:
			merged.SupportedModels = append(merged.SupportedModels, resp.GetSupportedModels()...)
		}
	}
	if merged == nil {
		return nil, errNoPlugin
	}
	return merged, nil
}

// Get answers each path from the plugin that it names, or from all that run. It also
// returns the plugins that it left out because they could not be reached, with the errors.
func Get(ctx context.Context, r Router, req *gnmi.GetRequest) (*gnmi.GetResponse, map[string]error, error) {
	paths := req.GetPath()
	if len(paths) == 0 {
		paths = []*gnmi.Path{{}} // the prefix alone
	} else if len(paths) > maxPaths {
		return nil, nil, errTooManyPaths
	}
	known, err := r.Plugins(ctx)
	if err != nil {
		return nil, nil, err
	}
	g := getter{r, req, map[string]error{}}
	resp, size := new(gnmi.GetResponse), 0
	for _, path := range paths {
		var n *gnmi.Notification
		plugin, _, err := owner(known, req.GetPrefix(), path)
		if err == nil && plugin == every {
			n, err = g.fromAll(ctx, known, path)
		} else if err == nil {
			n, err = g.from(ctx, plugin, path)
		}
		if err != nil {
			return nil, g.missing, err
		}
		size += proto.Size(n)
		if size > endpoint.MaxMessage {
			return nil, nil, status.Errorf(codes.ResourceExhausted, "the answer is over the limit of %d MiB; ask for less, or use Subscribe", endpoint.MaxMessage>>20)
		}
		resp.Notification = append(resp.Notification, n)
	}
	return resp, g.missing, nil
}

type getter struct {
	router  Router
	req     *gnmi.GetRequest
	missing map[string]error
}

func (g getter) from(ctx context.Context, plugin string, path *gnmi.Path) (*gnmi.Notification, error) {
	c, err := client(g.router, plugin)
	if err != nil {
		return nil, err
	}
	models, err := modelsFor(ctx, c, g.req.GetUseModels())
	if err != nil {
		return nil, err
	}
	resp, err := c.Get(ctx, &gnmi.GetRequest{
		Prefix: g.req.GetPrefix(), Path: []*gnmi.Path{path}, Type: g.req.GetType(),
		Encoding: g.req.GetEncoding(), UseModels: models, Extension: g.req.GetExtension(),
	})
	if err != nil {
		return nil, err
	} else if len(resp.GetNotification()) != 1 {
		return nil, status.Errorf(codes.Internal, "pillion-%s answered one path with %d notifications", plugin, len(resp.GetNotification()))
	}
	return resp.GetNotification()[0], nil
}

func (g getter) fromAll(ctx context.Context, plugins []string, path *gnmi.Path) (merged *gnmi.Notification, _ error) {
	refusal := errNoPlugin
	for _, plugin := range plugins {
		switch n, err := g.from(ctx, plugin, path); {
		case stopped(err):
			g.missing[plugin] = err
		case foreign(err) || status.Code(err) == codes.NotFound:
			// A plugin that knows the path has the better answer.
			if status.Code(refusal) != codes.NotFound {
				refusal = err
			}
		case err != nil:
			return nil, err
		case merged == nil:
			merged = n
		case atRoot(merged) && atRoot(n):
			joinObjects(merged.GetUpdate()[0].GetVal(), n.GetUpdate()[0].GetVal())
		default:
			merged.Update = append(merged.Update, n.GetUpdate()...)
		}
	}
	if merged == nil {
		return nil, refusal
	}
	return merged, nil
}

func atRoot(n *gnmi.Notification) bool {
	return len(n.GetUpdate()) == 1 && len(n.GetUpdate()[0].GetPath().GetElem()) == 0
}

// joinObjects adds the members of one compact JSON object to another. Of two values for the root, a client would keep the last.
func joinObjects(to, from *gnmi.TypedValue) {
	join := func(a, b []byte) []byte {
		if len(a) <= len("{}") {
			return b
		} else if len(b) <= len("{}") {
			return a
		}
		return slices.Concat(a[:len(a)-1], []byte(","), b[1:])
	}
	switch v := to.GetValue().(type) {
	case *gnmi.TypedValue_JsonVal:
		v.JsonVal = join(v.JsonVal, from.GetJsonVal())
	case *gnmi.TypedValue_JsonIetfVal:
		v.JsonIetfVal = join(v.JsonIetfVal, from.GetJsonIetfVal())
	}
}
