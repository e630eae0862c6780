package trees

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pillion-net/pillion/plugins/fspc/internal/pathkey"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// world is one domain: 10.0.0.1 to 10.0.0.2 by the links 1 and 2, then to 10.0.0.3 by link 3.
type world struct {
	*Manager
	t    *testing.T
	path string

	mu     sync.Mutex
	links  map[uint32]*ted.Link
	broken error
	last   Status
	stored error
}

func newWorld(t *testing.T, path string) *world {
	w := &world{t: t, path: path, links: map[uint32]*ted.Link{}}
	for id, from := range map[uint32]string{1: "10.0.0.1", 2: "10.0.0.1", 3: "10.0.0.2"} {
		a := netip.MustParseAddr(from)
		w.links[id] = &ted.Link{From: a, To: a.Next(), LocalID: id, TE: 10 * id, Unreserved: [8]uint64{100}}
	}
	w.Manager = New(path, Hooks{
		Compute: w.compute, Withdraw: func(string) { w.change(func() { w.last = Status{} }) },
		Publish: func(s Status) { w.change(func() { w.last = s }) }, Stored: func(err error) { w.change(func() { w.stored = err }) },
	})
	go func() { _ = w.Run(t.Context()) }()
	return w
}

func (w *world) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) compute(ctx context.Context, r *query.Request) (*query.Tree, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var db ted.Database
	for _, l := range w.links {
		db.Links = append(db.Links, *l)
	}
	e := search.Engine{Domain: pcep.AS(1), Keys: pathkey.NewStore(r.Source), Graph: func() (*ted.Graph, error) { return ted.Build(pcep.AS(1), db, nil), w.broken }}
	result, err := e.Search(ctx, &r.Problem, search.Parallel)
	return result.Tree, err
}

func (w *world) configure(bandwidth uint64, signalled bool, leaves ...string) {
	r, _ := query.Text{Source: "10.0.0.1", Leaves: leaves, Constraints: ted.Constraints{Bandwidth: bandwidth}}.Request()
	w.Configure(map[string]Spec{"tv": {r, signalled}}, time.Hour)
}

// after waits, then checks the verdict and the links of the current and the better tree; * marks a shared one.
func (w *world) after(wait time.Duration, trigger Trigger, want string) Status {
	w.t.Helper()
	time.Sleep(wait)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	got := []string{"unknown", "optimal", "improvable", "broken"}[w.last.Verdict]
	for _, tree := range []*Instance{w.last.Current, w.last.Better} {
		if tree != nil {
			got += " "
			for _, s := range tree.Segments {
				got += fmt.Sprint(s.Link.ID) + map[bool]string{true: "*"}[s.Old && tree == w.last.Better]
			}
		}
	}
	if got != want || w.last.Trigger != trigger {
		w.t.Errorf("got %q after trigger %d (%v), want %q after %d", got, w.last.Trigger, w.last.Err, want, trigger)
	}
	return w.last
}

func inWorld(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, filepath.Join(t.TempDir(), "trees.json"))
		w.configure(100, true, "10.0.0.3")
		w.after(time.Second, Configuration, "optimal 13")
		test(w)
	})
}

func (w *world) adopt(id string) error {
	_, err := w.Adopt(w.t.Context(), "tv", id)
	return err
}

// The tree takes all of its links' bandwidth, which does not count against it or its successor.
func TestEachTriggerFindsTheBetterTree(t *testing.T) {
	inWorld(t, func(w *world) {
		w.change(func() { w.links[1].Unreserved[0], w.links[3].Unreserved[0], w.links[2].TE = 0, 0, 10 })
		w.Schedule(Topology)
		w.after(time.Second, Topology, "optimal 13") // a tie is no reason to move
		w.change(func() { w.links[2].TE = 9 })
		w.after(59*time.Minute, Topology, "optimal 13")
		w.after(time.Minute, Timer, "improvable 13 23*")
		w.change(func() { delete(w.links, 1) })
		_, _ = w.Evaluate(w.t.Context(), []string{"tv"}, Command)
		w.after(0, Command, "broken 13 23*")

		w.configure(100, false, "10.0.0.3") // the control: with no bandwidth of its own, link 3 is full
		w.after(time.Second, Configuration, "broken 13 ")
	})
}

// Signalling the better tree uses up its new link, so that it is no longer on offer. It can still be adopted by its ID.
func TestAdoptWhatWasSignalled(t *testing.T) {
	inWorld(t, func(w *world) {
		if err := w.adopt(""); !errors.Is(err, ErrNothingBetter) {
			w.t.Error(err)
		}
		w.change(func() { w.links[2].TE = 1 })
		w.Schedule(Topology)
		id := w.after(time.Second, Topology, "improvable 13 23*").Better.ID
		if err := w.adopt("another"); !errors.Is(err, ErrNothingBetter) {
			w.t.Error(err)
		}
		w.change(func() { w.links[2].Unreserved[0] = 0 })
		w.Schedule(Topology)
		w.after(time.Second, Topology, "optimal 13")
		if err := w.adopt(id); err != nil {
			w.t.Error(err)
		}
		w.after(time.Second, Command, "optimal 23")

		restarted := newWorld(w.t, w.path)
		restarted.configure(100, true, "10.0.0.3")
		if got := restarted.after(time.Second, Configuration, "improvable 23 13*"); got.Current.ID != id {
			w.t.Errorf("the ID went from %s to %s", id, got.Current.ID)
		}
	})
}

func TestAChangeOfConfigurationKeepsTheCurrentTree(t *testing.T) {
	inWorld(t, func(w *world) {
		w.configure(100, true, "10.0.0.2")
		w.after(time.Second, Configuration, "improvable 13 1*")
		w.configure(150, true, "10.0.0.3")
		w.after(time.Second, Configuration, "improvable 13 1*3*")
		w.Configure(nil, 0)
		w.configure(100, true, "10.0.0.2")
		w.after(time.Second, Configuration, "optimal 1")
	})
}

func TestAFailureIsNeverOptimalAndIsTriedAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		w.change(func() { w.broken = errors.New("down") })
		w.Schedule(Topology)
		w.after(time.Second, Topology, "unknown 13")
		w.change(func() { w.broken = nil })
		w.after(retryInterval, Timer, "optimal 13")
	})
}

// Every later release must read this.
const version1 = `{"version":1,"data":{"tv":{"source":"10.0.0.1","leaves":["10.0.0.2"],"bandwidth":100,
"segments":[{"from":"10.0.0.1","to":"10.0.0.2","link":"10.0.0.1#2","domain":"as1"}]}}}`

func TestStoredTrees(t *testing.T) {
	for content, want := range map[string]string{version1: "improvable 2 1", version1[:60]: "optimal 1", strings.Replace(version1, ":1,", ":2,", 1): "optimal 1"} {
		synctest.Test(t, func(t *testing.T) {
			dir := t.TempDir()
			if err := os.WriteFile(filepath.Join(dir, "trees.json"), []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
			w := newWorld(t, filepath.Join(dir, "trees.json"))
			if (w.stored == nil) != (content == version1) {
				t.Errorf("%s: %v", content, w.stored)
			}
			w.configure(100, true, "10.0.0.2")
			w.after(time.Second, Configuration, want)
			files, _ := filepath.Glob(filepath.Join(dir, "*"))
			if kept, _ := os.ReadFile(files[len(files)-1]); string(kept) != content {
				t.Errorf("%s was lost", content)
			}
		})
	}
}

// Whatever is taken from a file is stored again so that it reads back whole.
func FuzzStoredTrees(f *testing.F) {
	f.Add([]byte(version1))
	f.Add([]byte(strings.Replace(version1, `"link"`, `"lonk"`, 1)))
	f.Add([]byte(strings.Replace(version1, `"domain"`, `"enters"`, 1)))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content []byte) {
		from, to := filepath.Join(dir, "from"), filepath.Join(dir, "to")
		if err := os.WriteFile(from, content, 0o600); err != nil {
			t.Fatal(err)
		}
		s, _ := openStore(from)
		if s.file.Path = to; len(s.current) == 0 {
			return
		}
		saved := s.save(s.current)
		again, err := openStore(to)
		if saved != nil || err != nil || !maps.EqualFunc(s.current, again.current, func(a, b *Instance) bool { return a.ID == b.ID }) {
			t.Errorf("saved with %v, and read back with %v", saved, err)
		}
	})
}
