//go:build integration

package fspc

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/internal/lab"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func set(ctx context.Context, t *testing.T, m *lab.Machine, pathsAndValues ...string) {
	t.Helper()
	for pair := range slices.Chunk(pathsAndValues, 2) {
		_, err := m.Pillion(ctx, "set", pair[0], pair[1])
		must(t, err)
	}
}

// startSidecars starts each PCE with all the others as peers.
func startSidecars(ctx context.Context, t *testing.T, l *lab.Lab, pces []pce) {
	t.Helper()
	for _, p := range pces {
		must(t, p.start(ctx, l, pces))
	}
}

// awaitPaths waits until both searches give the wanted tree, written as "LEAF COST: LINK LINK..." for each leaf.
func awaitPaths(ctx context.Context, t *testing.T, m *lab.Machine, args string, want ...string) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		for _, mode := range []string{"sequential", "parallel"} {
			out, err := m.Pillion(ctx, strings.Fields("fspc compute --json --mode "+mode+" "+args)...)
			var tree fspcv1.ComputeResponse
			if protojson.Unmarshal([]byte(out), &tree) != nil {
				return err
			}
			if got := paths(&tree); !slices.Equal(got, want) {
				ted, _ := m.Pillion(ctx, "fspc", "ted")
				return fmt.Errorf("%s %s:\n got %q\nwant %q\n%s", mode, args, got, want, ted)
			}
		}
		return nil
	}))
}

func paths(tree *fspcv1.ComputeResponse) []string {
	links := map[string]string{}
	for _, s := range tree.GetSegments() {
		links[s.GetTo()] = links[s.GetFrom()] + " " + strings.TrimPrefix(s.GetLink(), "172.16.")
	}
	var all []string
	for _, leaf := range tree.GetLeaves() {
		if leaf.Cost == nil {
			all = append(all, leaf.GetAddress()+" unreachable")
		} else {
			all = append(all, fmt.Sprintf("%s %d:%s", leaf.GetAddress(), leaf.GetCost(), links[leaf.GetAddress()]))
		}
	}
	return all
}

// awaitLeaf waits until a gNMI leaf has a value.
func awaitLeaf(ctx context.Context, t *testing.T, m *lab.Machine, path, want string) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		out, err := m.Pillion(ctx, "get", path)
		if err == nil && strings.TrimSpace(out) != want {
			err = fmt.Errorf("%s is %s, want %s", path, out, want)
		}
		return err
	}))
}

// awaitRefusal waits until a search fails with an error that holds some text.
func awaitRefusal(ctx context.Context, t *testing.T, m *lab.Machine, args, want string) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		out, err := m.Pillion(ctx, strings.Fields("fspc compute "+args)...)
		if err == nil || out != "" || !strings.Contains(err.Error(), want) {
			return fmt.Errorf("compute %s printed %q and gave %w, want an error with %q", args, out, err, want)
		}
		return nil
	}))
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &v))
	return v
}
