package lsps

import (
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/pillion-net/pillion/wire/pcep"
)

const version1 = `{"version":1,"data":{"10.1.0.1":{"made":{"source":"10.1.0.1","destination":"10.2.0.2","setup_type":1,"color":7}}}}`

var head = netip.MustParseAddr("10.1.0.1")

func ledgerOf(t *testing.T, content string) (*ledger, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "initiated.json")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return openLedger(path)
}

func TestVersion1OfTheLedger(t *testing.T) {
	l, err := ledgerOf(t, version1)
	if want := (identity{Source: head, Destination: netip.MustParseAddr("10.2.0.2"), Setup: pcep.SetupSR, Color: 7}); err != nil || l.entries[head]["made"] != want {
		t.Errorf("%+v, %v", l.entries, err)
	}
}

// A ledger is saved and read back whole, unless its file could not be read. That file is left alone until it is moved away.
func FuzzLedger(f *testing.F) {
	for _, content := range []string{version1, version1[:50], `{"version":2,"data":{}}`} {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		l, unread := ledgerOf(t, content)
		entries := maps.Clone(l.entries)
		entries[head] = map[string]identity{"new " + t.Name(): {Source: head}}
		if unread != nil {
			err := l.save(entries)
			if left, _ := os.ReadFile(l.file.Path); err == nil || string(left) != content {
				t.Fatalf("the file was replaced by %s: %v", left, err)
			}
			_ = os.Remove(l.file.Path)
		}
		saved := l.save(entries)
		if again, err := openLedger(l.file.Path); saved != nil || err != nil || !maps.EqualFunc(again.entries, entries, maps.Equal) {
			t.Errorf("saved with %v, and read back with %v", saved, err)
		}
	})
}
