package sdk_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/pillion-net/pillion/internal/testplugin/model"
	"github.com/pillion-net/pillion/sdk"
)

// A whole plugin. Package model holds the bindings that ygot generated from its YANG model.
// A program would call sdk.Main(spec). The example calls sdk.Run, and stops after the first apply.
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	type config struct{ hello uint16 }
	parse := func(root *model.Root) (config, error) {
		c := root.Widget.Config
		if c.GetDead()%c.GetHello() != 0 {
			return config{}, sdk.Invalid("/widget/config/dead", "it must be a multiple of hello")
		}
		return config{hello: c.GetHello()}, nil
	}
	spec := sdk.Spec{
		Name:    "widget",
		Summary: "Shows the shape of a plugin.",
		Schema:  model.Schema,
		Setup: func(p *sdk.Plugin) error {
			sdk.OnConfig(p, parse, func(_ context.Context, c config) error {
				fmt.Println("hello interval:", c.hello) // the model's default
				p.Publish(&model.TestWidget_Widget_State{Status: model.TestWidget_Widget_State_Status_idle})
				stop()
				return nil
			})
			return nil
		},
	}

	dir, err := os.MkdirTemp("", "widget")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)
	fmt.Println(sdk.Run(ctx, spec, []string{"--run-dir", dir, "--state-dir", dir}, io.Discard))
	// Output:
	// hello interval: 10
	// <nil>
}

func ExampleInvalid() {
	fmt.Println(sdk.Invalid("/reach/config/interval", "%d s is too short; use 5 or more", 1))
	// Output: /reach/config/interval: 1 s is too short; use 5 or more
}
