package config_test

import (
	"fmt"
	"strings"
	"testing"

	model "github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
)

// The model bounds each list, but not the peers of all of them together.
func TestPeersInAllAreLimited(t *testing.T) {
	root := &model.Root{}
	for n := range 4097 {
		root.GetOrCreateCmcast().GetOrCreateVrfs().GetOrCreateVrf(fmt.Sprint("vrf", n/32)).GetOrCreatePeers().GetOrCreatePeer(fmt.Sprint("10.0.0.", 1+n%32))
	}
	root.PopulateDefaults()
	if _, err := config.Parse(root); err == nil || !strings.Contains(err.Error(), "4097 peers in all, and the limit is 4096") {
		t.Errorf("got %v", err)
	}
}
