// Package ospfgr holds the end-to-end tests of the ospfgr plugin.
package ospfgr

import (
	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	demo "github.com/pillion-net/pillion/internal/demo/ospfgr"
)

// Demo returns `pillion demo ospfgr`.
func Demo(env *cli.Env) *cobra.Command { return demo.Demo(env) }
