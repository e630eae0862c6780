package frr

import (
	"slices"
	"testing"
)

// ospfd prints a comment, not indented, in the midst of its block.
func TestLinesAfterAComment(t *testing.T) {
	const config = "router ospf\n! Important: ensure reference bandwidth is consistent across all routers\n" +
		" auto-cost reference-bandwidth 400000\n graceful-restart helper enable\nexit\n"
	if got := parseInstanceLines(Ospfd, config, isHelperLine)[DefaultVRF]; !slices.Equal(got, []string{"graceful-restart helper enable"}) {
		t.Errorf("helper lines: %q", got)
	}
	if got := parseAdjacencyLines(config); len(got) != 1 {
		t.Errorf("adjacency lines: %q", got)
	}
}
