package coverage

import (
	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
)

var takesStatics = oneOf(`router (?:ospf6?|bgp)[^>]*> redistribute static`)

// loneCrashNotes names the daemons whose crash loses traffic if it is theirs alone. They are
// advice, as "protected" speaks of the OSPF daemons and of all daemons together.
func (s *snapshot) loneCrashNotes() (notes []*hostv1.Gap) {
	if len(s.runningLines(takesStatics)) > 0 && len(s.statics()) > 0 {
		notes = append(notes, &hostv1.Gap{
			Problem: "if staticd alone crashes, FRR withdraws the static routes that it redistributes until staticd is back",
			Remedy:  "to restart staticd, use `pillion ospfgr restart`",
		})
	}
	if s.version != "" && !frr.PreparesWithoutZebra(s.version) {
		notes = append(notes, &hostv1.Gap{
			Problem: "if zebra alone crashes, the restart of FRR that follows is a normal one, as this release cannot be prepared without zebra",
			Remedy:  "use FRR 9 or later",
		})
	}
	return notes
}
