package commands

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// target is a path, and the plugin that its first element names.
type target struct {
	plugin string
	path   *gnmi.Path
}

func parseTarget(text string) (target, error) {
	path, err := ygot.StringToStructuredPath(text)
	if err != nil {
		return target{}, cli.Usagef("%w", err)
	}
	if len(path.GetElem()) == 0 {
		return target{}, cli.Usagef("a path begins with a plugin's name, as in /ospfgr/config")
	}
	plugin, err := pluginName(path.GetElem()[0].GetName())
	return target{plugin, path}, err
}

// parsePattern also takes the root, and a path that begins with a wildcard. Those have no plugin.
func parsePattern(text string) (target, error) {
	path, err := ygot.StringToStructuredPath(text)
	if elems := path.GetElem(); err == nil && text != "" && (len(elems) == 0 || elems[0].GetName() == "*" || elems[0].GetName() == "...") {
		return target{path: path}, nil
	}
	return parseTarget(text)
}

// pluginName returns the plugin whose top container has this name, which may carry its module.
func pluginName(container string) (string, error) {
	name := container[strings.IndexByte(container, ':')+1:]
	if name == "" || name == endpoint.Host || name == endpoint.Gateway || strings.ContainsAny(name, "/* ") || name[0] == '.' {
		return "", cli.Usagef("%q is not a plugin's name, such as ospfgr", container)
	}
	return name, nil
}

// dial connects to a plugin, and refuses a name that is no known plugin's.
func dial(ctx context.Context, env *cli.Env, plugin string) (*grpc.ClientConn, error) {
	known, err := env.Plugins(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(known, plugin) {
		return nil, cli.Usagef("there is no plugin called %q here; the plugins are %s", plugin, strings.Join(known, ", "))
	}
	return env.Dial(plugin)
}

func (t target) client(ctx context.Context, env *cli.Env) (gnmi.GNMIClient, error) {
	conn, err := dial(ctx, env, t.plugin)
	return gnmi.NewGNMIClient(conn), err
}

// exact reports whether a reply's path is the very one that was asked for, and not a match of its wildcards.
func (t target) exact(reply *gnmi.Path) bool {
	return slices.EqualFunc(t.path.GetElem(), reply.GetElem(), func(asked, got *gnmi.PathElem) bool {
		return asked.GetName() != "*" && asked.GetName() != "..." && len(asked.GetKey()) == len(got.GetKey()) &&
			!slices.Contains(slices.Collect(maps.Values(asked.GetKey())), "*")
	})
}

func pathText(path *gnmi.Path) string {
	text, err := ygot.PathToString(path)
	if err != nil {
		return path.String()
	}
	return text
}
