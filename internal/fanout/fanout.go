// Package fanout makes one gNMI target of a router's plugins, for the gateway and the
// pillion command. It keeps nothing between calls, so either may die at any moment.
// Any goroutine may call a [Router], and each call blocks on the plugins.
package fanout

import (
	"context"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/endpoint"
)

// Router is the plugins of one router.
type Router interface {
	// Plugins returns their names, sorted. Some may not be running.
	Plugins(context.Context) ([]string, error)
	// Dial returns a shared connection. Calls fail with Unavailable while the plugin is not running.
	Dial(plugin string) (*grpc.ClientConn, error)
}

// maxPaths bounds the paths of a Get or Subscribe, as a plugin does.
const maxPaths = 1024

var (
	errTooManyPaths = status.Errorf(codes.ResourceExhausted, "a request may have at most %d paths; use wildcard keys", maxPaths)
	errNoPlugin     = status.Error(codes.Unavailable, "no plugin answers; 'pillion doctor' says what to do")
)

// every stands for all plugins, where a path is the root or begins with a wildcard.
const every = "*"

// owner returns the plugin that a path belongs to, or every. root is set if the path has no element.
func owner(known []string, prefix, path *gnmi.Path) (plugin string, root bool, _ error) {
	for _, p := range []*gnmi.Path{prefix, path} {
		if old := p.GetElement(); len(p.GetElem()) == 0 && len(old) > 0 { //nolint:staticcheck // old clients still send it
			var err error
			if p, err = ygot.StringToStructuredPath(strings.Join(old, "/")); err != nil {
				return "", false, status.Error(codes.InvalidArgument, err.Error())
			}
		}
		for _, elem := range p.GetElem() {
			switch name := elem.GetName(); {
			case name == "" && len(elem.GetKey()) == 0: // some clients spell the root so
			case name == "*" || name == "...":
				return every, false, nil
			default:
				plugin, err := named(known, name)
				return plugin, false, err
			}
		}
	}
	return every, true, nil
}

// named returns the plugin whose top container has this name, which may carry its module.
func named(known []string, container string) (string, error) {
	name := container[strings.IndexByte(container, ':')+1:]
	if _, own := endpoint.Ports[name]; !own && !slices.Contains(known, name) {
		return "", status.Errorf(codes.InvalidArgument, "there is no plugin called %.60q here; the plugins are %s", name, strings.Join(known, ", "))
	}
	return name, nil
}

func client(r Router, plugin string) (gnmi.GNMIClient, error) {
	conn, err := r.Dial(plugin)
	return gnmi.NewGNMIClient(conn), err
}

// foreign reports whether a plugin's error says only that a path with wildcards, its origin or its model is not that plugin's.
func foreign(err error) bool {
	return status.Code(err) == codes.InvalidArgument || status.Code(err) == codes.Unimplemented
}

func stopped(err error) bool { return status.Code(err) == codes.Unavailable }

// modelsFor narrows a request's use_models to the plugin's own, if that is among them.
func modelsFor(ctx context.Context, c gnmi.GNMIClient, models []*gnmi.ModelData) ([]*gnmi.ModelData, error) {
	if len(models) < 2 {
		return models, nil
	}
	resp, err := c.Capabilities(ctx, new(gnmi.CapabilityRequest))
	for _, own := range resp.GetSupportedModels() {
		if slices.ContainsFunc(models, func(m *gnmi.ModelData) bool { return m.GetName() == own.GetName() }) {
			return []*gnmi.ModelData{own}, nil
		}
	}
	return models, err
}
