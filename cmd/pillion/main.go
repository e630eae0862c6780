// Command pillion manages Pillion's plugins, on this router or a remote one.
package main

import (
	"github.com/pillion-net/pillion/internal/cli/commands"
)

func main() {
	commands.Main(
	// Each plugin's commands.
	)
}
