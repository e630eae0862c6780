package commands

import (
	"context"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/util"
	"github.com/spf13/cobra"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/cli"
)

func anyNode(*pluginv1.SchemaNode) bool      { return true }
func configNode(n *pluginv1.SchemaNode) bool { return n.GetConfig() }

// completePlugin completes a plugin's name, or one of the others.
func completePlugin(env *cli.Env, others ...string) cobra.CompletionFunc {
	return cli.CompleteWith(func(ctx context.Context, _ []string, _ string) []string {
		names, _ := env.Plugins(ctx)
		return append(names, others...)
	})
}

func completePath(env *cli.Env, wanted func(*pluginv1.SchemaNode) bool) cobra.CompletionFunc {
	return cli.CompleteWith(func(ctx context.Context, _ []string, typed string) []string { return paths(ctx, env, typed, wanted) })
}

func completeSet(env *cli.Env) cobra.CompletionFunc {
	return cli.CompleteWith(func(ctx context.Context, args []string, typed string) []string {
		if len(args)%2 == 0 {
			return paths(ctx, env, typed, configNode)
		}
		return schemaAt(ctx, env, args[len(args)-1]).GetValues()
	})
}

// paths lists what could stand in place of the last element of a path. The
// schema and the lists' keys come from the running plugin.
func paths(ctx context.Context, env *cli.Env, typed string, wanted func(*pluginv1.SchemaNode) bool) (candidates []string) {
	parent := typed[:lastSlash(typed)+1]
	if len(parent) <= 1 {
		if typed == "" {
			parent = "/"
		}
		names, _ := env.Plugins(ctx)
		for _, name := range names {
			candidates = append(candidates, parent+name+"/")
		}
		return candidates
	}
	for _, child := range schemaAt(ctx, env, parent).GetChildren() {
		path := parent + child.GetName()
		summary, _, _ := strings.Cut(child.GetDescription(), ". ")
		switch {
		case !wanted(child):
		case child.GetKind() == pluginv1.SchemaNode_KIND_LIST:
			candidates = append(candidates, entries(ctx, env, path, child)...)
		case child.GetKind() == pluginv1.SchemaNode_KIND_CONTAINER:
			candidates = append(candidates, cobra.CompletionWithDesc(path+"/", summary))
		default:
			candidates = append(candidates, cobra.CompletionWithDesc(path, summary))
		}
	}
	return candidates
}

// lastSlash returns the index of the last slash that is not within a key, or -1.
func lastSlash(path string) int {
	last, inKey := -1, false
	for i, c := range path {
		if c == '[' || c == ']' {
			inKey = c == '['
		} else if c == '/' && !inKey {
			last = i
		}
	}
	return last
}

// entries lists the paths of a list's entries, or where it has none, the start of one.
func entries(ctx context.Context, env *cli.Env, path string, list *pluginv1.SchemaNode) (candidates []string) {
	key := list.GetKeys()[0]
	if t, err := parseTarget(path + "/" + key); err == nil {
		updates, _ := get(ctx, env, t, gnmi.GetRequest_ALL, gnmi.Encoding_PROTO)
		for _, u := range updates {
			elems := u.GetPath().GetElem()
			candidates = append(candidates, cli.Printable(path[:lastSlash(path)]+pathText(&gnmi.Path{Elem: elems[len(elems)-2 : len(elems)-1]})+"/"))
		}
	}
	if candidates == nil {
		return []string{path + "[" + key + "="}
	}
	return candidates
}

// schemaAt returns the schema of the node at a path, or nil.
func schemaAt(ctx context.Context, env *cli.Env, path string) *pluginv1.SchemaNode {
	t, err := parseTarget(path)
	if err != nil {
		return nil
	}
	client, err := pluginClient(ctx, env, t.plugin)
	if err != nil {
		return nil
	}
	resp, _ := client.GetSchema(ctx, new(pluginv1.GetSchemaRequest))
	node := resp.GetRoot()
	for _, elem := range t.path.GetElem()[1:] {
		i := slices.IndexFunc(node.GetChildren(), func(c *pluginv1.SchemaNode) bool { return c.GetName() == util.StripModulePrefix(elem.GetName()) })
		if i < 0 {
			return nil
		}
		node = node.GetChildren()[i]
	}
	return node
}

func pluginClient(ctx context.Context, env *cli.Env, plugin string) (pluginv1.PluginServiceClient, error) {
	conn, err := dial(ctx, env, plugin)
	return pluginv1.NewPluginServiceClient(conn), err
}
