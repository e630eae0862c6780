package lsps

import (
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// forgetAfter is how long a synchronised client may lack an LSP that is no longer configured, before the PCE stops
// looking for it. FRR's pathd reports an LSP that has lost its path only once it has asked for another.
const forgetAfter = 10 * time.Minute

// canInitiate says why a client cannot be given an LSP.
func (c *client) canInitiate(s *Spec) error {
	switch r := s.Request; {
	case !c.Can(pcep.CanUpdate | pcep.CanInitiate): // RFC 8281 §4
		return errors.New("the client or this PCE does not allow initiated LSPs; pathd needs `pce-initiated`")
	case r.P2MP && !c.Can(pcep.CanReportP2MP|pcep.CanUpdateP2MP|pcep.CanInitiateP2MP):
		return errors.New("the client does not allow initiated trees")
	case r.SR && !c.Peer.SegmentRouting: // RFC 8408 §5
		return errors.New("the client does not announce SR")
	case !r.SR && c.Peer.NoRSVP:
		return errors.New("the client does not announce RSVP-TE")
	}
	return nil
}

// initiate brings the clients' LSPs in line with the configured ones. It returns removals and claims.
// An LSP that is missing gets a place here, and is sent once it has a path.
func (m *Manager) initiate(now time.Time) []request {
	m.mu.Lock()
	entries := maps.Clone(m.ledger.entries)
	for _, c := range m.clients {
		if !c.synchronised.IsZero() {
			m.note(now, c, entries)
		}
	}
	m.mu.Unlock()
	// An LSP is in the file before it is on the client, so that no crash can orphan it.
	if err := m.ledger.save(entries); err != nil {
		m.hooks.Fault(fmt.Errorf("no LSP can be initiated: %w", err))
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	var requests []request
	for _, c := range m.clients {
		if !c.synchronised.IsZero() {
			requests = append(requests, m.reconcile(now, c)...)
		}
	}
	return requests
}

// note updates the ledger's entries for one client.
func (m *Manager) note(now time.Time, c *client, entries ledgerEntries) {
	own := maps.Clone(entries[c.Remote])
	if own == nil {
		own = map[string]identity{}
	}
	for _, name := range c.removed {
		delete(own, name)
	}
	c.removed = nil
	for name := range own {
		if m.policy.Initiated[name].Client != c.Remote && c.byName[name] == nil && now.Sub(c.synchronised) >= forgetAfter {
			delete(own, name)
		}
	}
	for name, spec := range m.policy.Initiated {
		if l := c.byName[name]; spec.Client == c.Remote && (l == nil || l.id == 0) {
			own[name] = identityOf(spec)
		}
	}
	entries[c.Remote] = own
	if len(own) == 0 {
		delete(entries, c.Remote)
	}
}

// reconcile touches only LSPs that are in the ledger. The C flag is not enough: FRR's pathd sets it on its own policies too.
func (m *Manager) reconcile(now time.Time, c *client) (requests []request) {
	for name, noted := range m.ledger.entries[c.Remote] {
		spec, l := m.policy.Initiated[name], c.byName[name]
		wanted := spec.Client == c.Remote && identityOf(spec) == noted
		if l != nil && l.id == 0 && (!wanted || identityOf(*l.spec) != noted) {
			delete(c.byName, name)
			l = nil
			m.changed()
		}
		if l == nil && wanted {
			l = &lsp{client: c, name: name, setup: noted.Setup, p2mp: noted.P2MP}
			c.byName[name] = l
		}
		if l == nil || l.id != 0 && !l.created {
			continue
		}
		if wanted && (l.spec == nil || *l.spec != spec) {
			l.spec = &spec
			l.reconsider(now)
			m.changed()
		}
		l.doomed = !wanted
		if l.id == 0 || wanted && l.delegated || now.Before(l.askedAt.Add(resendInterval)) {
			continue
		}
		// RFC 8281 §6 claims an LSP that is delegated to nobody, and §5.4 removes one.
		r := c.newRequest(l, pcep.MsgInitiate)
		r.unit.SRP.Remove, l.askedAt = l.delegated, now
		requests = append(requests, r)
	}
	return requests
}
