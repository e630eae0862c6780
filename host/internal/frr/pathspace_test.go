package frr

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/google/go-cmp/cmp"
)

// installed returns an FRR whose root directory has those files.
func installed(t *testing.T, runDir string, files ...string) *FRR {
	t.Helper()
	f := New(runDir, slog.New(slog.DiscardHandler))
	f.root = t.TempDir()
	install(t, f, files...)
	return f
}

func install(t *testing.T, f *FRR, files ...string) {
	t.Helper()
	for _, name := range files {
		path := filepath.Join(f.root, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte("{}"), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
}

// wantArmed demands that, after a step, just those files tell of a restart.
func wantArmed(t *testing.T, f *FRR, step error, want ...string) {
	t.Helper()
	var armed []string
	root := os.DirFS(f.root)
	err := fs.WalkDir(root, ".", func(name string, _ fs.DirEntry, err error) error {
		if content, _ := fs.ReadFile(root, name); strings.Contains(string(content), "timestamp") {
			armed = append(armed, name)
		}
		return err
	})
	if err = errors.Join(step, err); err != nil || !slices.Equal(armed, slices.Sorted(slices.Values(want))) {
		t.Errorf("armed %q, %v; want %q", armed, err, want)
	}
}

const (
	defaultOld, defaultNew = "run/frr/ospfd-gr.json", "var/lib/frr/ospfd.json"
	blueFallback, blueNew  = "run/frr/blue/ospfd-gr.json", "var/lib/frr/blue/ospfd.json"
	defaultZebra           = "run/frr/zebra.vty"
	blueZebra              = "run/frr/blue/zebra.vty"
)

var restarting = RestartState{VRFs: []string{DefaultVRF}, Until: time.Unix(77, 0)}

func TestTheNextOspfdFindsItsStateFile(t *testing.T) {
	for name, c := range map[string]struct {
		runDir     string
		have, want []string
	}{
		"FRR 8":                       {"/run/frr", []string{defaultZebra, defaultOld}, []string{defaultOld}},
		"FRR 8 with a file of FRR 10": {"/run/frr", []string{defaultZebra, defaultOld, defaultNew}, []string{defaultOld, defaultNew}},
		"FRR 10, which 8 may follow":  {"/run/frr", []string{defaultZebra, defaultNew}, []string{defaultOld, defaultNew}},
		"a new container":             {"/run/frr", []string{defaultZebra}, []string{defaultOld}},
		"a named FRR 8":               {"/run/frr/blue", []string{blueZebra, defaultOld, defaultNew}, []string{defaultOld, blueFallback}},
		"a named FRR 10":              {"/run/frr/blue/", []string{blueZebra, defaultOld, defaultNew, blueNew}, []string{blueFallback, blueNew}},
	} {
		t.Run(name, func(t *testing.T) {
			f := installed(t, c.runDir, c.have...)
			wantArmed(t, f, StateFile{f, Ospfd}.Write(restarting), c.want...)
			wantArmed(t, f, StateFile{f, Ospfd}.Clear())
		})
	}
}

func TestAnUpgradedInstanceClearsTheSharedStateFileAndLeavesIt(t *testing.T) {
	f := installed(t, "/run/frr/blue", blueZebra, defaultOld, "run/frr/ospfd.vty")
	wantArmed(t, f, StateFile{f, Ospfd}.Write(restarting), defaultOld, blueFallback)
	if !f.SharesStateFile() {
		t.Error("FRR 8 shares no file")
	}
	install(t, f, blueNew)
	wantArmed(t, f, StateFile{f, Ospfd}.Clear())
	wantArmed(t, f, StateFile{f, Ospfd}.Write(restarting), blueFallback, blueNew)
	if f.SharesStateFile() {
		t.Error("FRR 10 shares a file")
	}
}

// With every daemon down, a new agent cannot tell which instance is its own.
func TestNoFileIsTouchedBeforeTheInstanceIsKnown(t *testing.T) {
	f := installed(t, "/run/frr", defaultZebra, blueZebra, defaultNew, blueNew)
	if _, reachable := f.ConfigDir(); reachable || !errors.Is(StateFile{f, Ospfd}.Write(restarting), ErrOutOfReach) {
		t.Error("an instance was guessed")
	}
	f.followed, f.attached = instance{"/run/frr/blue", "blue"}, true
	wantArmed(t, f, StateFile{f, Ospfd}.Write(restarting), blueFallback, blueNew)
	if dir, _ := f.ConfigDir(); dir != f.root+"/etc/frr/blue" {
		t.Errorf("the configuration is in %s", dir)
	}
}

// The first write in a new container can come before FRR's user is known there.
func TestTheStateFileFollowsFRRsUser(t *testing.T) {
	owned := func(name string, uid uint32) fs.FileInfo {
		info, _ := fstest.MapFS{name: {Sys: &syscall.Stat_t{Uid: uid}}}.Stat(name)
		return info
	}
	for uid, want := range map[uint32]string{100: "file", 102: "socket"} {
		if got := readableByFRR(owned("file", uid), owned("socket", 100)).Name(); got != want {
			t.Errorf("a file of user %d becomes like the %s", uid, got)
		}
	}
}

func TestPathspaceFlag(t *testing.T) {
	for args, want := range map[string]string{
		"zebra -d -N blue -A ::1": "blue", "zebra -Nblue": "blue", "zebra -dN blue": "blue",
		"zebra --pathspace blue": "blue", "zebra --pathspace=blue": "blue", "zebra -n --log file:a-Nb": "",
	} {
		if got := pathspaceOf(strings.Fields(args)); got != want {
			t.Errorf("%s: %q", args, got)
		}
	}
}

func TestUnsavedLines(t *testing.T) {
	const enable, lax = "graceful-restart helper enable", "no graceful-restart helper strict-lsa-checking"
	running := HelperLines{DefaultVRF: {enable, lax}, "red": {enable}, "green": {enable}, "blue": {}}
	saved := "router ospf vrf default\n!\ngraceful-restart  helper enable \n! " + lax + "\nrouter ospf vrf green\n\t" + enable +
		"\nrouter ospf vrf red\nrouter ospf6\n " + enable
	if diff := cmp.Diff([]string{"router ospf", " " + lax, "router ospf vrf red", " " + enable}, unsavedLines(Ospfd, running, saved)); diff != "" {
		t.Error(diff)
	}
}
