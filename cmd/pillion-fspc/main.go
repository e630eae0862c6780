// Command pillion-fspc is the path computation element of one domain.
package main

import (
	"github.com/pillion-net/pillion/plugins/fspc"
	"github.com/pillion-net/pillion/sdk"
)

func main() { sdk.Main(fspc.Spec()) }
