// Command pillion-ospfgr is the plugin for graceful OSPF restart.
package main

import (
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/plugins/ospfgr"
	"github.com/pillion-net/pillion/sdk"
)

func main() {
	daemon.KeepHeapSmall()
	sdk.Main(ospfgr.Spec())
}
