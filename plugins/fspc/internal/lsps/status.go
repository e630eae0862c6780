package lsps

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Key names an LSP.
type Key struct {
	Client netip.Addr
	Name   string
}

// Status is all that is known of one LSP. Statuses are comparable.
type Status struct {
	// ID is 0 for a configured LSP that the client does not have.
	ID     pcep.PLSPID
	Source netip.Addr
	// Leaves has spaces between the leaves. Path has them between the hops, and commas between a tree's routes.
	Leaves, Path         string
	Setup                pcep.SetupType
	Delegated, Initiated bool
	Operational          pcep.LSPStatus

	Verdict Verdict
	// Cost is the path's, and for a tree its costliest leaf's, if HasCost.
	Cost    uint64
	HasCost bool
	Problem string
	// Reason is why the path last changed, at the time Changed.
	Reason  string
	Changed time.Time
	// Updates counts the paths that the client has been sent in this session.
	Updates uint64
}

// Version returns a number that changes whenever Statuses does.
func (m *Manager) Version() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.version
}

// Statuses describes every LSP that is reported or configured.
func (m *Manager) Statuses() map[Key]Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := make(map[Key]Status, m.count+len(m.policy.Initiated))
	for _, c := range m.clients {
		for name, l := range c.byName {
			all[Key{c.Remote, name}] = l.status()
		}
	}
	for name, spec := range m.policy.Initiated {
		key := Key{spec.Client, name}
		s, known := all[key]
		switch {
		case !known:
			s = Status{
				Source: spec.Request.Source, Leaves: join(spec.Request.Leaves), Setup: identityOf(spec).Setup, Initiated: true,
				Problem: "it waits for a stateful session with its client",
			}
		case !s.Initiated:
			s.Problem = "the client has an LSP of this name that this PCE did not initiate, so the configured one is not created"
		}
		all[key] = s
	}
	return all
}

func (l *lsp) status() Status {
	r, request := l.reported(), l.request
	if r.Report != nil {
		request = r.Request
	} else if request == nil {
		request = l.spec.Request
	}
	routes := make([]string, len(l.routes()))
	for i, route := range l.routes() {
		routes[i] = join(route.Hops)
	}
	return Status{
		ID: l.id, Source: request.Source, Leaves: join(request.Leaves), Path: strings.Join(routes, ", "), Setup: l.setup,
		Delegated: l.delegated, Initiated: l.spec != nil || l.doomed, Operational: r.status,
		Verdict: l.verdict, Cost: l.cost, HasCost: l.works, Problem: cmp.Or(l.problem, l.refusal),
		Reason: l.reason, Changed: l.changedAt, Updates: l.updates,
	}
}

func join[T fmt.Stringer](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = item.String()
	}
	return strings.Join(texts, " ")
}

// printable makes a client's name for an LSP short, and safe to show.
func printable(name string) string {
	const longest = 255
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, strings.ToValidUTF8(name[:min(len(name), longest)], "?"))
}
