// Package coverage is the host API's CoverageService. It finds the traffic
// that a graceful restart of OSPF, with a shadow behind each route, would not keep.
//
// A survey runs on its gRPC call's goroutine. It first reads the router into a snapshot,
// which may block on a busy daemon, and then judges that with no I/O. It works from
// a list of what is known to hold (lines.go): whatever is not on it is a gap.
package coverage

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

// Service implements hostv1.CoverageServiceServer.
type Service struct {
	hostv1.UnimplementedCoverageServiceServer

	FRR *frr.FRR
	// SONiC says that SONiC starts FRR, and that the agent holds its ASIC's routes.
	SONiC bool
	// BFDProblem returns why the agent could not hold a BFD session, or nil.
	BFDProblem func() error
	// RouteChanges is the Keeper's.
	RouteChanges func() uint64

	lastRoutes atomic.Pointer[routeReading]
}

// Survey implements hostv1.CoverageServiceServer.
func (v *Service) Survey(ctx context.Context, req *hostv1.SurveyRequest) (*hostv1.SurveyResponse, error) {
	router := v.read(ctx, req.GetPeriodic())
	return &hostv1.SurveyResponse{Gaps: router.gaps(), LoneCrashes: router.loneCrashNotes()}, nil
}

func (s *snapshot) gaps() []*hostv1.Gap {
	running := sortLines(s.running)
	return slices.Concat(s.configGaps(running), s.bfdGaps(), s.bgpGaps(), s.trailerGaps(), s.stubBorderGaps(),
		s.routeGaps(), s.nextStartGaps(running), s.unreadGaps())
}

func (s *snapshot) unreadGaps() (gaps []*hostv1.Gap) {
	for _, err := range s.unread {
		gaps = append(gaps, &hostv1.Gap{Problem: err.Error(), Traffic: unknownTraffic, Faults: anyFault, Remedy: "pillion doctor"})
	}
	return gaps
}

var (
	anyFault   = []hostv1.Fault{hostv1.Fault_FAULT_OSPF_DAEMON, hostv1.Fault_FAULT_ALL_DAEMONS}
	allDaemons = []hostv1.Fault{hostv1.Fault_FAULT_ALL_DAEMONS}
)

const (
	unknownTraffic = "unknown"
	drainRemedy    = "move that traffic off this router before you restart FRR"
)

// some names the first few of a list.
func some[T any](list []T, name func(T) string) string {
	const most = 3
	var names []string
	for _, item := range list[:min(len(list), most)] {
		names = append(names, name(item))
	}
	if len(list) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(list)-most)
	}
	return strings.Join(names, ", ")
}

func quote(lines []frrconf.Line) string {
	return some(lines, func(l frrconf.Line) string { return "`" + l.Redacted() + "`" })
}
