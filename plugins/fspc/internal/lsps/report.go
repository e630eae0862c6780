package lsps

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/wire/pcep"
)

// The limits on what clients can make the PCE hold.
const (
	// MaxClientLSPs is how many LSPs one client may report.
	MaxClientLSPs = 32768
	// MaxLSPs is how many all of them together may.
	MaxLSPs = 131072
	// maxBytes caps the reports of all clients, as they were received.
	maxBytes = 64 << 20
	// maxInstances is how many signalled paths of one LSP are remembered.
	maxInstances = 4
)

// Report implements session.StatefulHandler.
func (m *Manager) Report(s *session.Session, u pcep.LSPUnit) error {
	if s.Domain != (pcep.Domain{}) {
		return pcep.Errorf(pcep.PolicyViolation, "only a client may report LSPs, and this address is a peer")
	}
	report, unreadable := query.ParseReport(u)
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	defer wait.Signal(m.wake)
	defer m.changed()
	c := m.clients[s]
	if c == nil {
		c = &client{Session: s, byID: map[pcep.PLSPID]*lsp{}, byName: map[string]*lsp{}, bySRP: map[uint32]*lsp{}}
		m.clients[s] = c
	}
	if u.LSP.ID == 0 && !u.LSP.Sync { // RFC 8231 §5.6
		c.synchronised = cmp.Or(c.synchronised, now)
		return unreadable
	}
	if err := c.check(u); err != nil {
		return err
	}
	if u.LSP.Remove { // even without its ERO, the LSP is gone
		m.removeInstance(now, c.byID[u.LSP.ID], u.LSP.Identifiers)
	}
	if u.LSP.Remove || unreadable != nil {
		return unreadable
	}
	l, err := m.find(c, u.LSP)
	if err != nil {
		return err
	}
	return m.apply(now, l, u, report)
}

// check refuses a report that breaks a rule of the session.
func (c *client) check(u pcep.LSPUnit) error {
	asked, identified := c.bySRP[u.SRP.ID], u.LSP.Identifiers.Sender.IsValid()
	switch {
	case u.LSP.ID == 0: // RFC 8231 §5.6
		return pcep.Errorf(pcep.ReportFailed, "PLSP-ID 0 with the SYNC flag")
	case u.SRP.Setup > pcep.SetupSR || u.SRP.Setup == pcep.SetupSR && u.LSP.P2MP: // RFC 8408 §5
		return pcep.Errorf(pcep.UnsupportedSetupType, "type %d; a tree can be RSVP-TE, and a path RSVP-TE or SR", u.SRP.Setup)
	case asked != nil && asked.setup != u.SRP.Setup:
		return pcep.Errorf(pcep.MismatchedSetupType, "type %d in the answer to a request for type %d", u.SRP.Setup, asked.setup)
	case u.LSP.P2MP && !c.Can(pcep.CanReportP2MP):
		return pcep.Error{Code: pcep.NotStatefulP2MP}
	case u.LSP.P2MP && !identified && !u.LSP.Remove:
		return pcep.Error{Code: pcep.MissingTreeIdentifiers}
	case u.SRP.Setup == pcep.SetupRSVP && !identified && !u.LSP.Remove: // RFC 8231 §7.3.1
		return pcep.Error{Code: pcep.MissingIdentifiers}
	case u.LSP.Speaker != "" && !u.LSP.Created: // RFC 8281 §5.3.2
		return pcep.Error{Code: pcep.NeedlessSpeakerID}
	}
	return nil
}

// find returns the LSP that a report is about, and adds it if it is new.
func (m *Manager) find(c *client, o pcep.LSP) (*lsp, error) {
	if l := c.byID[o.ID]; l != nil {
		return l, nil
	}
	switch {
	case o.Name == "" && c.synchronised.IsZero(): // RFC 8231 §5.6, §7.3.2
		return nil, pcep.Errorf(pcep.ReportFailed, "LSP %d has no symbolic name", o.ID)
	case o.Name == "":
		return nil, pcep.Error{Code: pcep.MissingName}
	case len(c.byID) >= MaxClientLSPs || m.count >= MaxLSPs:
		return nil, fmt.Errorf("%w is %d for a client, and %d for all", session.ErrResourceLimit, MaxClientLSPs, MaxLSPs)
	}
	name := printable(o.Name)
	l := c.byName[name]
	if l != nil && l.id != 0 { // FRR's pathd gives two unnamed policies the same name
		name, l = fmt.Sprintf("%s#%d", name, o.ID), nil
	}
	if l == nil && c.byName[name] != nil {
		return nil, pcep.Errorf(pcep.ReportFailed, "the name of LSP %d is in use", o.ID)
	}
	if l == nil || !o.Created { // another's LSP has taken the name of one that was to be initiated
		l = &lsp{client: c, name: name}
		l.reason, l.changedAt = "reported by the client", time.Now()
	}
	l.id, c.byID[o.ID], c.byName[name] = o.ID, l, l
	m.count++
	return l, nil
}

// apply takes a report into its LSP. An error that it returns does not undo that.
func (m *Manager) apply(now time.Time, l *lsp, u pcep.LSPUnit, report *query.Report) (err error) {
	c, old := l.client, l.reported()
	in := instance{report, u.LSP.Identifiers.Instance, u.LSP.Status, len(u.Objects)}
	if i := slices.IndexFunc(l.instances, func(o instance) bool { return o.id == in.id }); i >= 0 {
		m.bytes -= l.instances[i].bytes
		l.instances[i] = in
	} else {
		l.instances = append(l.instances, in)
	}
	m.bytes += in.bytes
	if len(l.instances) > maxInstances {
		m.dropInstance(l, 0)
	}

	delegated := u.LSP.Delegate
	switch {
	case delegated && !c.Can(pcep.CanUpdate): // RFC 8231 §5.4
		delegated, err = false, pcep.Errorf(pcep.NotDelegated, "both sides must announce the LSP update capability")
	case delegated && u.LSP.P2MP && !c.Can(pcep.CanUpdateP2MP):
		delegated, err = false, pcep.Errorf(pcep.NotDelegated, "both sides must announce the P2MP update capability")
	case !delegated && l.delegated && l.spec != nil: // RFC 8281 §6
		err = pcep.Error{Code: pcep.CannotRevoke}
	}
	if c.bySRP[u.SRP.ID] == l {
		delete(c.bySRP, u.SRP.ID)
		l.refusal = ""
	}
	if u.LSP.ErrorCode != 0 {
		l.refusal = fmt.Sprintf("the client reports LSP error code %d", u.LSP.ErrorCode)
	}
	newest := l.reported()
	moved := old.Report == nil || !sameRoutes(old.Routes, newest.Routes)
	if moved && old.Report != nil && l.sent.at.IsZero() {
		l.reason, l.changedAt = "changed by the client", now
	}
	same := !moved && delegated == l.delegated && u.SRP.Setup == l.setup && (old.status == pcep.StatusDown) == (newest.status == pcep.StatusDown) &&
		old.Request.Rules() == newest.Request.Rules() && old.Request.Source == newest.Request.Source && slices.Equal(old.Request.Leaves, newest.Request.Leaves) &&
		slices.Equal(old.Attributes, newest.Attributes) && (old.Unsupported == nil) == (newest.Unsupported == nil)
	l.setup, l.p2mp, l.delegated, l.created, l.adminUp = u.SRP.Setup, u.LSP.P2MP, delegated, l.created || u.LSP.Created, u.LSP.AdminUp
	if !same {
		l.reconsider(now)
	}
	if m.bytes > maxBytes {
		return fmt.Errorf("%w is %d MiB of reports for all clients", session.ErrResourceLimit, maxBytes>>20)
	}
	return err
}

func (m *Manager) dropInstance(l *lsp, i int) {
	m.bytes -= l.instances[i].bytes
	l.instances = slices.Delete(l.instances, i, i+1)
}

// removeInstance is the R flag. It removes the path that the identifiers name or, if they name none, all (RFC 8231 §7.3).
func (m *Manager) removeInstance(now time.Time, l *lsp, id pcep.LSPIdentifiers) {
	if l == nil {
		return
	}
	all := !id.Sender.IsValid() || id.Sender.IsUnspecified() || id.Instance == 0
	for i := len(l.instances) - 1; i >= 0; i-- {
		if all || l.instances[i].id == id.Instance {
			m.dropInstance(l, i)
		}
	}
	if len(l.instances) > 0 {
		l.reconsider(now)
		return
	}
	c := l.client
	delete(c.byID, l.id)
	delete(c.byName, l.name)
	delete(c.bySRP, l.srp)
	m.count--
	if l.doomed {
		c.removed = append(c.removed, l.name)
	}
}

// Refused implements session.StatefulHandler.
func (m *Manager) Refused(s *session.Session, srp uint32, e pcep.Error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c := m.clients[s]; c != nil && c.bySRP[srp] != nil {
		c.bySRP[srp].refusal = "the client answered " + e.Error()
		delete(c.bySRP, srp)
		m.changed()
	}
}

// Down implements session.StatefulHandler. The client's LSPs are forgotten (RFC 8231 §5.6).
func (m *Manager) Down(s *session.Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.clients[s]
	if c == nil {
		return
	}
	for _, l := range c.byID {
		for _, in := range l.instances {
			m.bytes -= in.bytes
		}
	}
	m.count -= len(c.byID)
	delete(m.clients, s)
	m.changed()
}
