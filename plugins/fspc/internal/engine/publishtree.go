package engine

import (
	"fmt"
	"slices"
	"strings"

	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/pcep"
)

// ygot gives the current and the better tree types of their own, with the same fields.
type (
	leafEntry    = model.PillionFspc_Fspc_Trees_Tree_State_Current_Leaves_Leaf
	segmentEntry = model.PillionFspc_Fspc_Trees_Tree_State_Current_Segments_Segment
)

var treeStatuses = [...]model.E_PillionFspc_Fspc_Trees_Tree_State_Status{
	trees.Unknown:    model.PillionFspc_Fspc_Trees_Tree_State_Status_unknown,
	trees.Optimal:    model.PillionFspc_Fspc_Trees_Tree_State_Status_optimal,
	trees.Improvable: model.PillionFspc_Fspc_Trees_Tree_State_Status_improvable,
	trees.Broken:     model.PillionFspc_Fspc_Trees_Tree_State_Status_broken,
}

var triggers = [...]model.E_PillionFspc_Fspc_Trees_Tree_State_Trigger{
	trees.Configuration: model.PillionFspc_Fspc_Trees_Tree_State_Trigger_configuration,
	trees.Timer:         model.PillionFspc_Fspc_Trees_Tree_State_Trigger_timer,
	trees.Topology:      model.PillionFspc_Fspc_Trees_Tree_State_Trigger_topology,
	trees.Command:       model.PillionFspc_Fspc_Trees_Tree_State_Trigger_command,
}

func (e *engine) publishTree(s trees.Status) {
	state := &model.PillionFspc_Fspc_Trees_Tree_State{
		Status: treeStatuses[s.Verdict], Error: optional(text(s.Err)), Evaluated: timestamp(s.Evaluated), Trigger: triggers[s.Trigger],
	}
	// The Append methods fail only for a repeated key, which a tree cannot have.
	if s.Current != nil {
		current := state.GetOrCreateCurrent()
		current.Id = &s.Current.ID
		for _, leaf := range leafEntries(s.Current.Tree, s.Present) {
			_ = current.GetOrCreateLeaves().AppendLeaf(leaf)
		}
		for _, segment := range s.Current.Segments {
			_ = current.GetOrCreateSegments().AppendSegment(newSegmentEntry(segment))
		}
	}
	if s.Better != nil {
		better := state.GetOrCreateBetter()
		better.Id = &s.Better.ID
		for _, leaf := range leafEntries(s.Better.Tree, s.Better.Tree) {
			_ = better.GetOrCreateLeaves().AppendLeaf((*model.PillionFspc_Fspc_Trees_Tree_State_Better_Leaves_Leaf)(leaf))
		}
		for _, segment := range s.Better.Segments {
			entry, need := newSegmentEntry(segment), s.Better.Bandwidth
			entry.AdditionalBandwidth = &need
			if segment.Old {
				need -= min(need, s.Held)
			}
			_ = better.GetOrCreateSegments().AppendSegment((*model.PillionFspc_Fspc_Trees_Tree_State_Better_Segments_Segment)(entry))
		}
	}
	e.Publish(state, s.Name)

	if s.Verdict != trees.Broken {
		e.ClearProblem("tree " + s.Name)
		return
	}
	e.ReportProblem(sdk.Problem{
		Subject: "tree " + s.Name,
		Detail:  fmt.Sprintf("it no longer reaches %d of its leaves, such as %v", len(s.Present.Unreachable), s.Present.Unreachable[0]),
		Remedy:  fmt.Sprintf("signal the better tree, then run `pillion fspc adopt %s %s`", s.Name, s.Better.ID),
	})
}

// leafEntries lists a tree's leaves with their costs on present, which is nil if they are not known.
func leafEntries(t, present *query.Tree) []*leafEntry {
	var entries []*leafEntry
	for _, leaf := range slices.Concat(t.Reached, t.Unreachable) {
		e := &leafEntry{Address: new(leaf.String()), Domains: optional(strings.Join(report.Names(t.Domains(leaf)), " "))}
		entries = append(entries, e)
		if present == nil {
			continue
		}
		cost := present.Cost(leaf)
		e.Reachable = new(cost != pcep.Infinite)
		if *e.Reachable {
			e.Cost = new(cost.Metric())
		}
	}
	return entries
}

func newSegmentEntry(s pcep.Segment) *segmentEntry {
	return &segmentEntry{From: new(s.From.String()), To: new(s.To.String()), Link: new(s.Link.String()), Domain: new(s.Domain.String())}
}

func (e *engine) withdrawTree(name string) {
	e.Withdraw(&model.PillionFspc_Fspc_Trees_Tree{Name: &name})
	e.ClearProblem("tree " + name)
}
