package sdk

import (
	"context"
	"fmt"
	"reflect"

	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// OnConfig says how the plugin takes its configuration. Call it once, in Setup.
//
// parse turns the model's root struct into the plugin's own type. The root meets
// every constraint of the model, and has its defaults and all containers without
// presence. parse also serves dry runs, so it must change nothing. It refuses a
// configuration by returning an error, best one from [Invalid], which must quote
// no secret.
//
// apply puts a parsed configuration into effect: once at the start, after the
// tasks have begun and before the plugin is ready, and then for each Set that
// changes something. Its context ends when the plugin stops. If it fails, the
// Set is refused and apply is called again with the last configuration that
// it accepted, if there was one.
//
// No two calls of these functions overlap. If either fails at the start, the
// plugin runs on and reports the problem, so that a Set can fix it.
func OnConfig[R ygot.GoStruct, C any](p *Plugin, parse func(R) (C, error), apply func(context.Context, C) error) {
	if _, isRoot := p.generated.Root.(R); !isRoot || p.prepare != nil {
		panic(fmt.Sprintf("sdk.OnConfig must be called once, with a parse function that takes %T", p.generated.Root))
	}
	p.prepare = func(effective *tree.Node) (func(context.Context) error, error) {
		root := reflect.New(reflect.TypeOf(p.generated.Root).Elem()).Interface().(R)
		if err := p.model.Fill(root, effective, p.generated.Unmarshal); err != nil {
			return nil, err
		}
		config, err := parse(root)
		if err != nil {
			return nil, err
		}
		return func(ctx context.Context) error { return apply(ctx, config) }, nil
	}
}

// Invalid returns the error with which parse refuses the node at a gNMI path.
// Say what is allowed there.
func Invalid(path, format string, args ...any) error {
	return &tree.Error{Path: path, Reason: fmt.Sprintf(format, args...)}
}

// prepareConfig accepts any configuration on behalf of a plugin that takes none.
func (p *Plugin) prepareConfig(effective *tree.Node) (func(context.Context) error, error) {
	if p.prepare == nil {
		return func(context.Context) error { return nil }, nil
	}
	return p.prepare(effective)
}
