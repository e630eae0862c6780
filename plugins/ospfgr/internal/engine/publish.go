package engine

import (
	"fmt"
	"reflect"
	"time"

	"github.com/openconfig/ygot/ygot"

	model "github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/internal/mirror"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
)

type (
	stateNode         = model.PillionOspfgr_Ospfgr_State
	findingsNode      = model.PillionOspfgr_Ospfgr_State_Findings
	findingNode       = model.PillionOspfgr_Ospfgr_State_Findings_Finding
	lastRestartNode   = model.PillionOspfgr_Ospfgr_LastRestart_State
	neighborNode      = model.PillionOspfgr_Ospfgr_Neighbors_Neighbor
	neighborStateNode = model.PillionOspfgr_Ospfgr_Neighbors_Neighbor_State
)

// published is what gNMI has, so that a step that changes nothing costs little.
type published struct {
	state     *stateNode
	last      *lastRestartNode
	neighbors mirror.Map[neighborKey, *neighborNode]
}

type neighborKey struct{ iface, address string }

// publish puts the verdict before the status, so that a script that waits for
// not-restarting finds how the restart went.
func (e *engine) publish(now time.Time) {
	record, findings := e.restarter.Record(), e.restarter.Check(now).MostSevere()
	if last := encodeLastRestart(record.Last); !reflect.DeepEqual(last, e.published.last) {
		e.plugin.Publish(last)
		e.published.last = last
	}
	if state := e.encodeState(now, record, findings); !reflect.DeepEqual(state, e.published.state) {
		e.plugin.Publish(state)
		e.published.state = state
	}
	helping := e.publishNeighbors(now)
	e.metrics.observe(*e.published.state.Protected, record.Current != nil, e.fib, helping)
	e.reportHealth(record, findings)
}

func seconds(d time.Duration) *uint16 { return new(uint16(max(d.Round(time.Second), 0) / time.Second)) }

func optional(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}

// encodeState, like reportHealth, takes the findings from the most severe.
func (e *engine) encodeState(now time.Time, record restart.Record, findings restart.Findings) *stateNode {
	s := &stateNode{
		Status:       model.PillionOspfgr_Ospfgr_State_Status_not_restarting,
		Protected:    new(findings.Protected()),
		ShadowRoutes: new(uint32(e.fib.Shadows)), HeldRoutes: new(uint32(e.fib.MissingOSPF + e.fib.MissingOther)),
		UnverifiedNeighbors: new(e.countUnverified()),
		GracefulRestarts:    &record.Graceful, Fallbacks: &record.Fallback,
	}
	if !findings.Protected() {
		s.UnprotectedReason = new(findings[0].String())
	}
	if len(findings) > 0 {
		s.Findings = &findingsNode{Finding: map[uint32]*findingNode{}}
		for at, f := range findings {
			s.Findings.Finding[uint32(at+1)] = encodeFinding(uint32(at+1), f)
		}
	}
	if c := record.Current; c != nil {
		s.Status = enum[model.E_PillionOspfgr_Ospfgr_State_Status](string(c.Kind) + "-restart")
		s.Phase = enum[model.E_PillionOspfgr_Ospfgr_State_Phase](string(c.Phase))
		s.GraceRemaining = seconds(c.Deadline.Sub(now))
	}
	return s
}

func (e *engine) countUnverified() (count uint32) {
	for _, n := range e.router.Neighbors(router.Full) {
		if e.restarter.Help(n.ID) == restart.Unverified {
			count++
		}
	}
	return count
}

func encodeFinding(rank uint32, f restart.Finding) *findingNode {
	node := &findingNode{
		Rank: &rank, Problem: &f.Problem, Remedy: optional(f.Remedy), Traffic: optional(f.Traffic),
		Severity: enum[model.E_PillionOspfgr_Ospfgr_State_Findings_Finding_Severity](f.Severity.String()),
	}
	if f.Neighbor != (router.NeighborID{}) {
		node.Neighbor = new(f.Neighbor.String())
	}
	for _, fault := range f.Faults {
		node.Faults = append(node.Faults, enum[model.E_PillionOspfgr_Ospfgr_State_Findings_Finding_Faults](string(fault)))
	}
	return node
}

func encodeLastRestart(v *restart.Verdict) *lastRestartNode {
	if v == nil {
		return &lastRestartNode{ExitReason: model.PillionOspfgr_Ospfgr_LastRestart_State_ExitReason_none}
	}
	return &lastRestartNode{
		Id: new(v.ID), Planned: new(v.Kind == restart.Planned),
		Started: new(v.Started.UTC().Format(time.RFC3339)), Duration: new(uint32(max(v.Duration.Milliseconds(), 0))),
		ExitReason: enum[model.E_PillionOspfgr_Ospfgr_LastRestart_State_ExitReason](string(v.Reason)), Detail: new(v.Detail),
		RoutesRetained: new(uint32(v.Routes.Retained)), RoutesChanged: new(uint32(v.Routes.Changed)),
		RoutesRemoved: new(uint32(v.Routes.Removed)), RoutesAdded: new(uint32(v.Routes.Added)),
	}
}

// publishNeighbors returns the number that are being helped.
func (e *engine) publishNeighbors(now time.Time) (helping int) {
	current := map[neighborKey]*neighborNode{}
	for i, n := range e.router.Neighbors(router.AnyState) {
		key := neighborKey{i.ID.Name, n.ID.Address.String()}
		if current[key] != nil && n.State == router.NeighborDown {
			continue // The router that had this address before.
		}
		current[key] = &neighborNode{Interface: &key.iface, Address: &key.address, State: e.encodeNeighbor(now, n)}
		if n.Helping {
			helping++
		}
	}
	e.published.neighbors.UpdateDeep(current, func(_ neighborKey, n *neighborNode) { e.plugin.Publish(n) }, func(key neighborKey) {
		e.plugin.Withdraw(&neighborNode{Interface: &key.iface, Address: &key.address})
	})
	return helping
}

func (e *engine) encodeNeighbor(now time.Time, n router.Neighbor) *neighborStateNode {
	s := &neighborStateNode{
		RouterId: new(n.ID.RouterID.String()), Adjacency: new(n.State.String()),
		HelperStatus: model.PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelperStatus_not_helping,
	}
	if n.State == router.Full {
		s.HelpsThisRouter = enum[model.E_PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelpsThisRouter](string(e.restarter.Help(n.ID)))
	}
	var verdict helper.Status
	if e.config.Restart.Enabled { // Otherwise the policy is not in force.
		verdict = e.helper.Status(n.ID)
	}
	if n.Helping {
		s.HelperStatus = model.PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelperStatus_helping
		if verdict.Helping && !verdict.Until.IsZero() {
			s.HelperRemaining = seconds(verdict.Until.Sub(now))
			s.HelperRestartReason = enum[model.E_PillionOspfgr_RestartReason](verdict.Requested.String())
		}
	} else {
		s.HelperExitReason = enum[model.E_PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelperExitReason](string(verdict.Reason))
	}
	s.HelperDisagreement = optional(verdict.Disagreement)
	return s
}

func (e *engine) reportHealth(record restart.Record, findings restart.Findings) {
	const subject = "protection"
	summary := "protected against planned restarts"
	switch c := e.config.Restart; {
	case record.Current != nil:
		summary = fmt.Sprintf("%s restart, %s", record.Current.Kind, record.Current.Phase)
	case !c.Enabled:
		summary = "not enabled; observing"
	case c.Support == restart.SupportNone:
		summary = "helper only"
	case !findings.Protected():
		summary = "not protected: " + findings[0].String()
	case c.Allows(restart.Unplanned):
		summary += " and crashes"
	}
	if n := *e.published.state.UnverifiedNeighbors; n > 0 && record.Current == nil && findings.Protected() {
		summary += fmt.Sprintf("; %d neighbours unverified", n)
	}
	e.plugin.SetSummary(summary)

	if e.config.Restart.Allows(restart.Planned) && e.router != nil && !findings.Protected() && findings[0].Severity > restart.Transient {
		e.plugin.ReportProblem(sdk.Problem{Subject: subject, Detail: findings[0].String(), Remedy: findings[0].Remedy})
	} else {
		e.plugin.ClearProblem(subject)
	}
}

// enum returns the value of a YANG enumeration that has a name, or unset if none has.
func enum[E interface {
	~int64
	ygot.GoEnum
}](name string) E {
	for value := E(1); ; value++ {
		switch n, err := ygot.EnumName(value); {
		case err != nil:
			return 0
		case n == name:
			return value
		}
	}
}
