//go:build integration

package cmcast

import (
	"context"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/integration/internal/manual"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

const page = "../../docs/cmcast.md"

// follow runs the page's transcripts under a heading.
func (s scenario) follow(heading string) {
	s.Helper()
	file := page
	if guest.Inside() && !lab.InContainerlab() { // TestMain has put a copy beside the programs.
		file = filepath.Join(os.Getenv("PILLION_BIN"), filepath.Base(page))
	}
	s.must(manual.Follow(s.ctx, file, heading, func(ctx context.Context, node, command string) (string, error) {
		return s.Node(node).Shell(ctx, "exec 2>&1", command)
	}))
}

// walkThrough follows the manual. It sets up ce2 and pe2 from nothing, while the source's
// site has the lab's configuration. It ends with every sidecar as it found it.
func (s scenario) walkThrough() {
	defer func() {
		for _, node := range path {
			s.must(s.Configure(s.Context(), s.Node(node)))
		}
	}()
	for _, node := range []string{"ce1", "pe1"} {
		s.shell(node, "pillion set /cmcast/config/enabled true")
	}
	s.follow("1. Set up the PE")
	s.follow("2. Set up the CE")
	s.follow("3. Check the sessions")
	group := netip.MustParseAddr("232.2.2.2")
	r := s.join("rcv", "src", cmcastlab.IPv4.Source, group)
	s.follow("4. Follow a join")
	s.flowing(stream{cmcastlab.IPv4.Source, group, s.send("src", group), r})
	s.follow("5. Watch the packets")
	s.follow("Find why a flow does not arrive")
	s.follow("Turn cmcast off")
}
