package engine

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/internal/mirror"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// counterInterval is how often counters are published.
	counterInterval = time.Second
	// publishSpacing gathers a burst of events into one round of publishing.
	publishSpacing = 20 * time.Millisecond
)

type (
	peerState    = model.PillionFspc_Fspc_Peers_Peer_State
	sessionState = model.PillionFspc_Fspc_Sessions_Session_State
	nodeState    = model.PillionFspc_Fspc_Ted_Nodes_Node_State
	// ygot gives the current and the better tree types of their own, with the same fields.
	leafEntry    = model.PillionFspc_Fspc_Trees_Tree_State_Current_Leaves_Leaf
	segmentEntry = model.PillionFspc_Fspc_Trees_Tree_State_Current_Segments_Segment
)

// publisher is the goroutine that publishes all state but the trees'.
type publisher struct {
	*engine
	peers    mirror.Map[string, *peerState]
	sessions mirror.Map[netip.Addr, *sessionState]
	faults   mirror.Map[uint64, pce.Fault]
	graph    *ted.Graph
	nodes    mirror.Map[netip.Addr, *nodeState]
	links    mirror.Map[ted.LinkKey, ted.Link]
	problems mirror.Map[string, sdk.Problem]
	// lsps is what manager had at lspVersion.
	lsps       mirror.Map[lsps.Key, lsps.Status]
	manager    *lsps.Manager
	lspVersion uint64
}

func (e *engine) publishState(ctx context.Context) error {
	pub := publisher{engine: e}
	for {
		var tick <-chan time.Time
		in := e.running.Load()
		pub.publish(in)
		if in != nil {
			tick = time.After(counterInterval)
		}
		time.Sleep(publishSpacing)
		select {
		case <-ctx.Done():
			return nil
		case <-e.changed:
		case <-e.pings:
		case <-tick:
		}
	}
}

func (e *engine) ping(ctx context.Context) error { return wait.Acquire(ctx, e.pings) }

// publish brings the state in line with a running instance, or with none.
func (p *publisher) publish(in *instance) {
	var (
		peers    = map[string]*peerState{}
		sessions = map[netip.Addr]*sessionState{}
		faults   = map[uint64]pce.Fault{}
		problems = map[string]sdk.Problem{}
	)
	if in == nil {
		p.SetSummary("not enabled")
		p.Withdraw(&model.PillionFspc_Fspc_State_Counters{})
		p.Withdraw(&model.PillionFspc_Fspc_Ted_State{})
		p.publishGraph(&ted.Graph{})
		p.publishLSPs(nil)
	} else {
		up := 0
		for _, s := range in.Status() {
			if s.Session != nil {
				sessions[s.Addr] = newSessionState(s.Session)
			}
			key, isPeer := in.config.PeerKeys[s.Addr]
			if !isPeer {
				continue
			}
			peers[key] = &peerState{SessionState: sessionStates[s.State], LastError: optional(text(s.LastError))}
			if s.State == session.Up {
				up++
			} else if s.LastError != nil && s.Connect != session.OnDemand {
				problems["peer "+key] = sdk.Problem{Detail: s.LastError.Error(), Remedy: "check that its PCE runs, and has this one as a peer with the same key or TLS"}
			}
		}
		for _, f := range in.Faults() {
			faults[f.Number] = f
		}
		p.Publish(counters(in.PCE))
		p.publishTED(in, problems)
		p.publishLSPs(in.LSPs)
		p.SetSummary(fmt.Sprintf("%v: %d of %d peers up, %d clients, %d links", in.config.Startup.Domain, up, len(peers), len(sessions)-up, len(p.links)))
	}
	p.peers.UpdateDeep(peers, func(key string, s *peerState) { p.Publish(s, key) },
		func(key string) { p.Withdraw(&model.PillionFspc_Fspc_Peers_Peer{Address: &key}) })
	p.sessions.UpdateDeep(sessions, func(_ netip.Addr, s *sessionState) {
		p.Publish(&model.PillionFspc_Fspc_Sessions_Session{Address: s.Address, State: s})
	}, func(a netip.Addr) {
		p.Withdraw(&model.PillionFspc_Fspc_Sessions_Session{Address: new(a.String())})
	})
	p.faults.Update(faults, p.publishFault, func(n uint64) { p.Withdraw(&model.PillionFspc_Fspc_Errors_Error{Number: &n}) })
	p.problems.Update(problems, func(subject string, problem sdk.Problem) {
		problem.Subject = subject
		p.ReportProblem(problem)
	}, p.ClearProblem)
}

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// optional returns nil for a zero value, which leaves its leaf out.
func optional[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

// optionalText is optional for a value that a leaf holds as text.
func optionalText[T netip.Addr | pcep.Domain](v T) *string {
	if optional(v) == nil {
		return nil
	}
	return new(fmt.Sprint(v))
}

func timestamp(t time.Time) *string {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC().Format(time.RFC3339))
}

// traffic is the leaves of one direction.
func traffic(t *session.Traffic) (messages, bytes, requests, replies, errs *uint64) {
	count := func(typ pcep.MessageType) *uint64 {
		n, _ := t.Count(typ)
		return &n
	}
	m, b := t.Count()
	return &m, &b, count(pcep.MsgRequest), count(pcep.MsgReply), count(pcep.MsgError)
}

func counters(p *pce.PCE) *model.PillionFspc_Fspc_State_Counters {
	c := &model.PillionFspc_Fspc_State_Counters{
		Searches: new(p.Work.Searches.Load()), Failures: new(p.Work.Failures.Load()), Fallbacks: new(p.Work.Fallbacks.Load()),
		CacheHits: new(p.Work.CacheHits.Load()), Steps: new(p.Work.Steps.Load()), RefusedConnections: new(p.Work.Refused.Load()), PathKeys: new(uint32(p.Keys().Len())),
	}
	c.MessagesSent, c.BytesSent, c.RequestsSent, c.RepliesSent, c.ErrorsSent = traffic(&p.Counters.Sent)
	c.MessagesReceived, c.BytesReceived, c.RequestsReceived, c.RepliesReceived, c.ErrorsReceived = traffic(&p.Counters.Received)
	return c
}

var sessionStates = [...]model.E_PillionFspc_Fspc_Peers_Peer_State_SessionState{
	session.Idle:       model.PillionFspc_Fspc_Peers_Peer_State_SessionState_idle,
	session.Connecting: model.PillionFspc_Fspc_Peers_Peer_State_SessionState_connecting,
	session.Up:         model.PillionFspc_Fspc_Peers_Peer_State_SessionState_up,
}

func newSessionState(s *session.Session) *sessionState {
	st := &sessionState{
		Address: new(s.Remote.String()), Domain: optionalText(s.Domain), Established: timestamp(s.Since),
		Initiator: &s.Initiator, Tls: &s.TLS, Md5: &s.MD5, Parallel: new(s.Peer.Features&pcep.FeatureParallel != 0),
		KeepaliveTimer: &s.Local.Keepalive, PeerKeepaliveTimer: &s.Peer.Keepalive, PeerDeadTimer: &s.Peer.DeadTimer,
	}
	st.MessagesSent, st.BytesSent, st.RequestsSent, st.RepliesSent, st.ErrorsSent = traffic(&s.Counters.Sent)
	st.MessagesReceived, st.BytesReceived, st.RequestsReceived, st.RepliesReceived, st.ErrorsReceived = traffic(&s.Counters.Received)
	return st
}

func (p *publisher) publishFault(number uint64, f pce.Fault) {
	p.Publish(&model.PillionFspc_Fspc_Errors_Error{Number: &number, State: &model.PillionFspc_Fspc_Errors_Error_State{
		Number: &number, Time: timestamp(f.Time), Count: &f.Count, Peer: optionalText(f.Remote), Text: &f.Text,
	}})
}

func (p *publisher) publishTED(in *instance, problems map[string]sdk.Problem) {
	g, _ := in.Graph()
	p.publishGraph(g)
	l := in.topology.latest()
	state := &model.PillionFspc_Fspc_Ted_State{
		Usable: new(l.unusable == nil), Notes: l.notes, UnservedDomains: report.Names(g.Unserved),
		NodeCount: new(uint32(len(g.Nodes))), LinkCount: new(uint32(len(g.Links))),
	}
	if len(g.Nodes) > ted.MaxNodeSIDRouters {
		state.Notes = append(slices.Clip(state.Notes), fmt.Sprintf("no node SID is used in a domain of more than %d routers", ted.MaxNodeSIDRouters))
	}
	if l.unusable != nil {
		state.Problem = new(l.unusable.Error() + "; " + l.remedy)
		problems["TED"] = sdk.Problem{Detail: "no search can use this domain: " + l.unusable.Error(), Remedy: l.remedy}
	}
	p.Publish(state)
}

func (p *publisher) publishGraph(g *ted.Graph) {
	if g == p.graph {
		return
	}
	p.graph = g
	nodes, links := make(map[netip.Addr]*nodeState, len(g.Nodes)), make(map[ted.LinkKey]ted.Link, len(g.Links))
	for _, n := range g.Nodes {
		state := &nodeState{Id: new(n.ID.String()), Foreign: &n.Foreign, Domains: report.Names(n.Domains)}
		block, index, hasIndex := g.NodeSID(n.ID)
		if block.Label(0) != 0 {
			state.SrgbStart, state.SrgbSize = &block[0].First, &block[0].Size
		}
		if hasIndex {
			state.SidIndex = &index
		}
		nodes[n.ID] = state
	}
	for _, l := range g.Links {
		links[l.Key()] = l
	}
	p.nodes.UpdateDeep(nodes, func(_ netip.Addr, state *nodeState) {
		p.Publish(&model.PillionFspc_Fspc_Ted_Nodes_Node{Id: state.Id, State: state})
	}, func(id netip.Addr) { p.Withdraw(&model.PillionFspc_Fspc_Ted_Nodes_Node{Id: new(id.String())}) })
	p.links.Update(links, func(k ted.LinkKey, l ted.Link) {
		entry := linkEntry(k)
		entry.State = &model.PillionFspc_Fspc_Ted_Links_Link_State{
			From: entry.From, To: entry.To, Interface: entry.Interface, RemoteAddress: optionalText(l.Remote),
			TeMetric: &l.TE, IgpMetric: &l.IGP, Bandwidth: &l.Unreserved[0], Unreserved: l.Unreserved[:],
			AdminGroups: &l.Groups, AdjacencySid: optional(l.SID), Srlgs: l.SRLGs.List(),
		}
		p.Publish(entry)
	}, func(k ted.LinkKey) { p.Withdraw(linkEntry(k)) })
}

func linkEntry(k ted.LinkKey) *model.PillionFspc_Fspc_Ted_Links_Link {
	name := cmp.Or(optionalText(k.Local), new(strconv.FormatUint(uint64(k.LocalID), 10)))
	return &model.PillionFspc_Fspc_Ted_Links_Link{From: new(k.From.String()), To: new(k.To.String()), Interface: name}
}

var lspStatuses = [...]model.E_PillionFspc_Fspc_Lsps_Lsp_State_Status{
	lsps.Unknown:      model.PillionFspc_Fspc_Lsps_Lsp_State_Status_unknown,
	lsps.Optimal:      model.PillionFspc_Fspc_Lsps_Lsp_State_Status_optimal,
	lsps.Improvable:   model.PillionFspc_Fspc_Lsps_Lsp_State_Status_improvable,
	lsps.Updating:     model.PillionFspc_Fspc_Lsps_Lsp_State_Status_updating,
	lsps.NoPath:       model.PillionFspc_Fspc_Lsps_Lsp_State_Status_no_path,
	lsps.NotDelegated: model.PillionFspc_Fspc_Lsps_Lsp_State_Status_not_delegated,
	lsps.Unsupported:  model.PillionFspc_Fspc_Lsps_Lsp_State_Status_unsupported,
}

var operationalStatuses = map[pcep.LSPStatus]model.E_PillionFspc_Fspc_Lsps_Lsp_State_OperationalStatus{
	pcep.StatusDown:      model.PillionFspc_Fspc_Lsps_Lsp_State_OperationalStatus_down,
	pcep.StatusUp:        model.PillionFspc_Fspc_Lsps_Lsp_State_OperationalStatus_up,
	pcep.StatusActive:    model.PillionFspc_Fspc_Lsps_Lsp_State_OperationalStatus_active,
	pcep.StatusGoingDown: model.PillionFspc_Fspc_Lsps_Lsp_State_OperationalStatus_going_down,
	pcep.StatusGoingUp:   model.PillionFspc_Fspc_Lsps_Lsp_State_OperationalStatus_going_up,
}

var setupTypes = [...]model.E_PillionFspc_SetupType{pcep.SetupRSVP: model.PillionFspc_SetupType_rsvp_te, pcep.SetupSR: model.PillionFspc_SetupType_sr}

// publishLSPs publishes a manager's LSPs, or none for nil.
func (p *publisher) publishLSPs(m *lsps.Manager) {
	var now map[lsps.Key]lsps.Status
	if m != nil {
		version := m.Version()
		if m == p.manager && version == p.lspVersion {
			return
		}
		p.lspVersion, now = version, m.Statuses()
	}
	p.manager = m
	entry := func(k lsps.Key) *model.PillionFspc_Fspc_Lsps_Lsp {
		return &model.PillionFspc_Fspc_Lsps_Lsp{Client: new(k.Client.String()), Name: &k.Name}
	}
	p.lsps.Update(now, func(k lsps.Key, s lsps.Status) {
		e := entry(k)
		e.State = &model.PillionFspc_Fspc_Lsps_Lsp_State{
			Client: e.Client, Name: e.Name, PlspId: optional(uint32(s.ID)), Source: optionalText(s.Source), Leaves: optional(s.Leaves),
			SetupType: setupTypes[s.Setup], Delegated: &s.Delegated, Initiated: &s.Initiated, OperationalStatus: operationalStatuses[s.Operational],
			Path: optional(s.Path), Status: lspStatuses[s.Verdict], Error: optional(s.Problem),
			Reason: optional(s.Reason), Changed: timestamp(s.Changed), Updates: &s.Updates,
		}
		if s.HasCost {
			e.State.Cost = &s.Cost
		}
		p.Publish(e)
	}, func(k lsps.Key) { p.Withdraw(entry(k)) })
}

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
			if segment.Old {
				need -= min(need, s.Held)
			}
			entry.AdditionalBandwidth = &need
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
		if present != nil {
			e.Reachable = new(present.Cost(leaf) != pcep.Infinite)
		}
		if e.GetReachable() {
			e.Cost = new(present.Cost(leaf).Metric())
		}
		entries = append(entries, e)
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
