// Package config turns /ospfgr/config into the machines' policies. The SDK calls
// Parse for each candidate configuration, outside the engine's goroutine. It never blocks.
package config

import (
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
)

// Config is a validated configuration.
type Config struct {
	Restart restart.Config
	Helper  helper.Policy
}
