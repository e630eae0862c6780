// Command pillion-host is the privileged agent between Pillion's plugins and the router.
package main

import "github.com/pillion-net/pillion/host"

func main() { host.Main() }
