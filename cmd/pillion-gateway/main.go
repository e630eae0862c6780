// Command pillion-gateway serves every plugin of a router as one gNMI target.
package main

import (
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/gateway"
)

func main() { daemon.Main(gateway.Spec()) }
