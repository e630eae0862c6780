// Command pillion manages Pillion's plugins, on this router or a remote one.
package main

import (
	"github.com/pillion-net/pillion/internal/cli/commands"
	"github.com/pillion-net/pillion/internal/demo/cmcast"
	"github.com/pillion-net/pillion/internal/demo/ospfgr"
	"github.com/pillion-net/pillion/plugins/cmcast/cmcastcli"
	"github.com/pillion-net/pillion/plugins/fspc/fspccli"
	"github.com/pillion-net/pillion/plugins/ospfgr/ospfgrcli"
)

func main() {
	commands.Main(
		// Each plugin's commands.
		commands.Plugin{Command: ospfgrcli.Command, Demo: ospfgr.Demo},
		commands.Plugin{Command: cmcastcli.Command, Demo: cmcast.Demo},
		commands.Plugin{Command: fspccli.Command, Demo: fspccli.Demo},
	)
}
