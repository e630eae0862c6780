// Command pillion-cmcast runs multicast VPN with BGP between CE and PE.
package main

import (
	"github.com/pillion-net/pillion/plugins/cmcast"
	"github.com/pillion-net/pillion/sdk"
)

func main() { sdk.Main(cmcast.Spec()) }
