package search

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// workspace is the memory of one round or expansion, at either end of the session. A search has
// hundreds of steps, and allocating for each would cost more than its Dijkstra.
type workspace struct {
	// objects and asked are the step, encoded and decoded.
	objects pcep.Objects
	asked   []pcep.Candidate
	// reached or segments is the answer.
	reached  []pcep.Candidate
	segments []pcep.Segment
	// branches is a round's forest, and branchTo has the index there for each router.
	branches []pcep.Branch
	branchTo []uint16
	// wanted and entries are the ends and the starts of an expansion's paths.
	wanted  map[netip.Addr]pcep.Cost
	entries []netip.Addr

	seeds       []ted.Seed
	forest      ted.Forest
	ends, order []ted.NodeIndex
	marks       [3][]bool
}

var workspaces = sync.Pool{New: func() any { return &workspace{wanted: map[netip.Addr]pcep.Cost{}} }}

// newWorkspace returns a workspace whose lists are empty.
func newWorkspace() *workspace { return workspaces.Get().(*workspace) }

// release gives the workspace to a later step. Nothing may point into its lists any more.
func (w *workspace) release() {
	w.objects, w.asked, w.reached, w.segments = w.objects[:0], w.asked[:0], w.reached[:0], w.segments[:0]
	w.seeds, w.ends, w.order = w.seeds[:0], w.ends[:0], w.order[:0]
	w.branches, w.entries = w.branches[:0], w.entries[:0]
	workspaces.Put(w)
}

// clearMarks returns three sets of routers, all empty.
func (w *workspace) clearMarks(v *ted.View) (a, b, c []bool) {
	for i := range w.marks {
		w.marks[i] = slices.Grow(w.marks[i][:0], len(v.Nodes))[:len(v.Nodes)]
		clear(w.marks[i])
	}
	return w.marks[0], w.marks[1], w.marks[2]
}
