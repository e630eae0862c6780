// Command pillion-host is the privileged agent between Pillion's plugins and the router.
package main

import (
	"github.com/pillion-net/pillion/host"
	"github.com/pillion-net/pillion/internal/daemon"
)

func main() {
	daemon.KeepHeapSmall()
	host.Main()
}
