package statefile_test

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/pillion-net/pillion/sdk/statefile"
)

type record struct{ Count int }

func fileWith(t *testing.T, content string) statefile.File[record] {
	f := statefile.File[record]{Path: filepath.Join(t.TempDir(), "record.json"), Version: 2}
	if err := os.WriteFile(f.Path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return f
}

func expectRecord(t *testing.T, f statefile.File[record], want int) {
	t.Helper()
	if got, err := f.Load(); err != nil || got.Count != want {
		t.Errorf("got %v, %v; want %d", got, err, want)
	}
}

func TestSaveLoadRemove(t *testing.T) {
	f := fileWith(t, `{"version":1,"data":{"Count":1}}`)
	expectRecord(t, f, 1)
	// A crash left this behind.
	if err := errors.Join(os.WriteFile(f.Path+".new", []byte("half"), 0o666), f.Save(record{2})); err != nil {
		t.Fatal(err)
	}
	expectRecord(t, f, 2)
	if info, err := os.Stat(f.Path); err != nil || info.Mode() != 0o600 {
		t.Errorf("got %v, %v; want mode 0600", info, err)
	}
	if err := errors.Join(f.Remove(), f.Remove()); err != nil {
		t.Fatal(err)
	}
	if _, err := f.Load(); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after Remove: %v", err)
	}
	if left, _ := os.ReadDir(filepath.Dir(f.Path)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestSaveIfKeepsTheOldRecordUntilTheActSucceeds(t *testing.T) {
	f, failure := fileWith(t, `{"version":2,"data":{"Count":1}}`), errors.New("no")
	err := f.SaveIf(record{2}, func() error {
		expectRecord(t, f, 1)
		return failure
	})
	if !errors.Is(err, failure) {
		t.Error(err)
	}
	expectRecord(t, f, 1)
}

func TestUpgrade(t *testing.T) {
	f := fileWith(t, `{"version":1,"data":7}`)
	f.Upgrade = func(_ int, data json.RawMessage) (r record, err error) {
		err = json.Unmarshal(data, &r.Count)
		return r, err
	}
	expectRecord(t, f, 7)
}

func TestANewerFileIsLeftAlone(t *testing.T) {
	const content = `{"version":3,"data":"anything"}`
	f := fileWith(t, content)
	_, err := f.Load()
	for _, err := range []error{err, f.Save(record{}), f.Remove()} {
		if !errors.Is(err, statefile.ErrNewer) {
			t.Errorf("got %v", err)
		}
	}
	if kept, _ := os.ReadFile(f.Path); string(kept) != content {
		t.Errorf("it became %s", kept)
	}
}

func TestEachUnreadableFileIsKept(t *testing.T) {
	f := fileWith(t, "")
	for i, content := range []string{"", `{"version":2,"da`, `{"Count":1}`, `{"version":2,"data":{"Count":"x"}}`} {
		if err := os.WriteFile(f.Path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := f.Load(); !errors.Is(err, statefile.ErrUnreadable) {
			t.Errorf("%q: got %v", content, err)
		}
		if err := f.Save(record{i}); err != nil {
			t.Fatal(err)
		}
		expectRecord(t, f, i)
		if kept, err := os.ReadFile(f.Path + ".unreadable-" + string(rune('1'+i))); err != nil || string(kept) != content {
			t.Errorf("%q was kept as %q, %v", content, kept, err)
		}
	}
}
