package coverage

import (
	"fmt"
	"slices"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/bfdhold"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/bfd"
)

const leastMultiplier = 3

// bfdGaps finds the sessions that are Up, and that the agent would not keep so.
func (s *snapshot) bfdGaps() (gaps []*hostv1.Gap) {
	add := func(test func(frr.BFDSession) bool, why, remedy string, faults []hostv1.Fault) {
		found := slices.DeleteFunc(slices.Clone(s.sessions), func(b frr.BFDSession) bool { return b.Sent.State != bfd.Up || !test(b) })
		if len(found) > 0 {
			gaps = append(gaps, &hostv1.Gap{
				Problem: "the BFD session with " + some(found, func(b frr.BFDSession) string { return b.Peer.String() }) + " " + why,
				Traffic: "what that peer routes through this router", Faults: faults, Remedy: remedy,
			})
		}
	}
	add(func(b frr.BFDSession) bool { return b.Multihop }, "is multihop, and Pillion holds only single-hop sessions",
		"remove BFD from that peer at both ends, or "+drainRemedy, allDaemons)
	add(func(b frr.BFDSession) bool { return b.Sent.Authenticated }, "is authenticated, and Pillion cannot send in its name",
		"remove its authentication at both ends, or "+drainRemedy, anyFault)
	add(func(b frr.BFDSession) bool { return b.Echo }, "uses echo mode, and Pillion sends no Echo packets",
		"enter `no echo-mode` for that peer or its profile", anyFault)
	add(func(b frr.BFDSession) bool {
		interval := max(b.Sent.DesiredMinTX, b.Received.RequiredMinRX)
		return !b.Multihop && time.Duration(b.Sent.DetectMult)*interval < leastMultiplier*bfdhold.ShortestInterval
	}, fmt.Sprintf("has faster timers than the %v x %d that Pillion can be relied on to hold", bfdhold.ShortestInterval, leastMultiplier),
		"raise `transmit-interval` or `detect-multiplier` for that peer or its profile", anyFault)
	if s.bfdProblem != nil {
		add(func(b frr.BFDSession) bool { return !b.Multihop }, "cannot be held: "+s.bfdProblem.Error(),
			"use Linux 5.12 or later, run `modprobe -a nf_tables nft_log nfnetlink_log`, and leave the nftables table pillion_bfd to pillion-host", anyFault)
	}
	return gaps
}
