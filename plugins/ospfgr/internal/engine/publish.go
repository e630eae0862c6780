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
	"github.com/pillion-net/pillion/wire/ospf"
)

type (
	stateNode         = model.PillionOspfgr_Ospfgr_State
	findingsNode      = model.PillionOspfgr_Ospfgr_State_Findings
	findingNode       = model.PillionOspfgr_Ospfgr_State_Findings_Finding
	lastRestartNode   = model.PillionOspfgr_Ospfgr_LastRestart_State
	neighborNode      = model.PillionOspfgr_Ospfgr_Neighbors_Neighbor
	neighborStateNode = model.PillionOspfgr_Ospfgr_Neighbors_Neighbor_State

	ospfv3StateNode         = model.PillionOspfgr_Ospfgr_Ospfv3_State
	ospfv3NeighborNode      = model.PillionOspfgr_Ospfgr_Ospfv3_Neighbors_Neighbor
	ospfv3NeighborStateNode = model.PillionOspfgr_Ospfgr_Ospfv3_Neighbors_Neighbor_State
)

// published is what gNMI has, so that a step that changes nothing costs little.
type published struct {
	state     *stateNode
	last      *lastRestartNode
	neighbors mirror.Map[neighborKey, *neighborNode]

	ospfv3          *ospfv3StateNode
	ospfv3Neighbors mirror.Map[neighborKey, *ospfv3NeighborNode]
}

type neighborKey struct{ iface, address string }

// publish puts the verdict before the status, so that a script that waits for
// not-restarting finds how the restart went.
func (e *engine) publish(now time.Time) {
	record, findings := e.restarts.Record().Ledger, e.restarts.Check(now).MostSevere()
	if last := encodeLastRestart(record.Last); !reflect.DeepEqual(last, e.published.last) {
		e.plugin.Publish(last)
		e.published.last = last
	}
	if state := encodeOSPFv3(e.restarts.Record().OSPFv3); !reflect.DeepEqual(state, e.published.ospfv3) {
		e.plugin.Publish(state)
		e.published.ospfv3 = state
	}
	progress := e.restarts.Progress()
	if state := e.encodeState(now, record, progress, findings); !reflect.DeepEqual(state, e.published.state) {
		e.plugin.Publish(state)
		e.published.state = state
	}
	helping := e.publishNeighbors(now)
	e.metrics.observe(e.published.state, helping)
	e.reportHealth(progress, findings)
}

func seconds(d time.Duration) *uint16 { return new(uint16(max(d.Round(time.Second), 0) / time.Second)) }

func optional(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}

// encodeState, like reportHealth, takes the findings from the most severe.
func (e *engine) encodeState(now time.Time, record restart.Ledger, progress *restart.Progress, findings restart.Findings) *stateNode {
	fib := e.protocols[ospf.V2].fib
	held := fib.MissingOSPF + e.protocols[ospf.V3].fib.MissingOSPF + fib.MissingOther
	s := &stateNode{
		Status:       model.PillionOspfgr_Ospfgr_State_Status_not_restarting,
		Protected:    new(findings.Protected()),
		ShadowRoutes: new(uint32(fib.Shadows)), HeldRoutes: new(uint32(held)), HeldBfdSessions: new(e.bfd.GetHeld()),
		UnverifiedNeighbors: new(e.countUnverified()),
		GracefulRestarts:    &record.Graceful, Fallbacks: &record.Fallback,
		Method: enum[model.E_PillionOspfgr_Method](string(e.method())),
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
	if c := progress; c != nil {
		s.Status = enum[model.E_PillionOspfgr_Ospfgr_State_Status](string(c.Kind) + "-restart")
		s.Phase = enum[model.E_PillionOspfgr_Ospfgr_State_Phase](string(c.Phase))
		s.GraceRemaining = seconds(c.Deadline.Sub(now))
	}
	return s
}

func (e *engine) method() restart.Method { return e.protocols[ospf.V2].restarter.Method() }

func (e *engine) countUnverified() (count uint32) {
	for _, p := range e.protocols {
		if p.restarter.Method() == restart.NonStop {
			continue
		}
		for _, n := range p.router.Neighbors(router.Full) {
			if p.restarter.Help(n.ID) == restart.Unverified {
				count++
			}
		}
	}
	return count
}

func encodeOSPFv3(record restart.Record) *ospfv3StateNode {
	s := &ospfv3StateNode{GracefulRestarts: &record.Graceful, Fallbacks: &record.Fallback, LastExitReason: encodeLastRestart(record.Last).ExitReason}
	if a := record.Current; a != nil {
		s.Phase = enum[model.E_PillionOspfgr_Ospfgr_State_Phase](string(a.Phase))
	}
	return s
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
		Id: new(v.ID), Planned: new(v.Kind == restart.Planned), Method: enum[model.E_PillionOspfgr_Method](string(v.Method())),
		Started: new(v.Started.UTC().Format(time.RFC3339)), Duration: new(uint32(max(v.Duration.Milliseconds(), 0))),
		ExitReason: enum[model.E_PillionOspfgr_Ospfgr_LastRestart_State_ExitReason](string(v.Reason)), Detail: new(v.Detail),
		RoutesRetained: new(uint32(v.Routes.Retained)), RoutesChanged: new(uint32(v.Routes.Changed)),
		RoutesRemoved: new(uint32(v.Routes.Removed)), RoutesAdded: new(uint32(v.Routes.Added)),
	}
}

// publishNeighbors returns the number that are being helped.
func (e *engine) publishNeighbors(now time.Time) (helping int) {
	v2, v3 := map[neighborKey]*neighborNode{}, map[neighborKey]*ospfv3NeighborNode{}
	for _, p := range e.protocols {
		for i, n := range p.router.Neighbors(router.AnyState) {
			key, state := neighborKey{i.ID.Name, n.ID.Address.String()}, e.encodeNeighbor(now, p, n)
			switch {
			case (v2[key] != nil || v3[key] != nil) && n.State == router.NeighborDown: // The router that had this address before.
			case p.version == ospf.V2:
				v2[key] = &neighborNode{Interface: &key.iface, Address: &key.address, State: state}
			default:
				v3[key] = &ospfv3NeighborNode{Interface: &key.iface, Address: &key.address, State: (*ospfv3NeighborStateNode)(state)}
			}
			if n.Helping {
				helping++
			}
		}
	}
	e.published.neighbors.UpdateDeep(v2, func(_ neighborKey, n *neighborNode) { e.plugin.Publish(n) }, func(key neighborKey) {
		e.plugin.Withdraw(&neighborNode{Interface: &key.iface, Address: &key.address})
	})
	e.published.ospfv3Neighbors.UpdateDeep(v3, func(_ neighborKey, n *ospfv3NeighborNode) { e.plugin.Publish(n) }, func(key neighborKey) {
		e.plugin.Withdraw(&ospfv3NeighborNode{Interface: &key.iface, Address: &key.address})
	})
	return helping
}

func (e *engine) encodeNeighbor(now time.Time, p *protocol, n router.Neighbor) *neighborStateNode {
	s := &neighborStateNode{
		RouterId: new(n.ID.RouterID.String()), Adjacency: new(n.State.String()),
		HelperStatus: model.PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelperStatus_not_helping,
	}
	if n.State == router.Full {
		s.HelpsThisRouter = enum[model.E_PillionOspfgr_Ospfgr_Neighbors_Neighbor_State_HelpsThisRouter](string(p.restarter.Help(n.ID)))
	}
	var verdict helper.Status
	if e.config.Restart.Enabled { // Otherwise the policy is not in force.
		verdict = p.helper.Status(n.ID)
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

func (e *engine) reportHealth(progress *restart.Progress, findings restart.Findings) {
	const subject = "protection"
	summary := "protected against planned restarts"
	switch c := e.config.Restart; {
	case progress != nil:
		summary = fmt.Sprintf("%s restart, %s", progress.Kind, progress.Phase)
	case !c.Enabled:
		summary = "not enabled; observing"
	case c.Support == restart.SupportNone:
		summary = "helper only"
	case !findings.Protected():
		summary = "not protected: " + findings[0].String()
	case c.Allows(restart.Unplanned):
		summary += " and crashes"
	}
	if n := *e.published.state.UnverifiedNeighbors; n > 0 && progress == nil && findings.Protected() {
		summary += fmt.Sprintf("; %d neighbours unverified", n)
	}
	e.plugin.SetSummary(summary)

	if e.config.Restart.Allows(restart.Planned) && e.protocols[ospf.V2].router != nil && !findings.Protected() && findings[0].Severity > restart.Transient {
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
