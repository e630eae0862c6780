package lsps

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"

	"github.com/pillion-net/pillion/sdk/statefile"
	"github.com/pillion-net/pillion/wire/pcep"
)

// identity is what no update can change of an initiated LSP. It is version 1 of the file's entries.
type identity struct {
	Source netip.Addr `json:"source"`
	// Destination is not set for a tree.
	Destination netip.Addr     `json:"destination,omitzero"`
	P2MP        bool           `json:"p2mp,omitempty"`
	Setup       pcep.SetupType `json:"setup_type"`
	Color       uint32         `json:"color,omitempty"`
}

func identityOf(s Spec) identity {
	id := identity{Source: s.Request.Source, P2MP: s.Request.P2MP, Color: s.Color}
	if !id.P2MP {
		id.Destination = s.Request.Leaves[0]
	}
	if s.Request.SR {
		id.Setup = pcep.SetupSR
	}
	return id
}

// ledgerEntries is by client, then by name.
type ledgerEntries map[netip.Addr]map[string]identity

// ledger remembers which LSPs this PCE has initiated, so that it can remove one
// whose configuration was deleted while the client or the PCE was away.
type ledger struct {
	file    statefile.File[ledgerEntries]
	entries ledgerEntries
	// unread says why the file could not be read. Such a file is never replaced.
	unread error
}

// openLedger returns a usable ledger even with an error.
func openLedger(path string) (*ledger, error) {
	l := &ledger{file: statefile.File[ledgerEntries]{Path: path, Version: 1}, entries: ledgerEntries{}}
	if path == "" {
		return l, nil
	}
	stored, err := l.file.Load()
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	}
	maps.Copy(l.entries, stored)
	l.unread = err
	return l, err
}

// save replaces the entries, or on an error changes nothing.
func (l *ledger) save(entries ledgerEntries) error {
	if l.file.Path != "" && !maps.EqualFunc(entries, l.entries, maps.Equal) {
		if _, err := os.Stat(l.file.Path); l.unread != nil && err == nil {
			return fmt.Errorf("%w; move that file away", l.unread)
		}
		if err := l.file.Save(entries); err != nil {
			return err
		}
		l.unread = nil
	}
	l.entries = entries
	return nil
}
