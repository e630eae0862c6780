package fspc

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/pillion-net/pillion/internal/lab"
)

// lsp is a row of `pillion fspc lsps --json`, with the fields that the labs check.
type lsp struct {
	Status, Path, Reason string
	Updates              int
}

// awaitLSP waits until a PCE shows an LSP as wanted. The zero lsp waits until it shows none of that name.
func awaitLSP(ctx context.Context, m *lab.Machine, name string, want lsp) error {
	return lab.Eventually(ctx, func() error {
		out, err := m.Pillion(ctx, "fspc", "lsps", "--json")
		if err != nil {
			return err
		}
		var shown struct {
			LSPs []struct {
				Name string
				lsp
			}
		}
		if err := json.Unmarshal([]byte(out), &shown); err != nil {
			return err
		}
		var got lsp
		for _, l := range shown.LSPs {
			if l.Name == name {
				got = l.lsp
			}
		}
		if got != want {
			return fmt.Errorf("the LSP %s is not %+v: %s", name, want, out)
		}
		return nil
	})
}

// start starts the PCE and its host agent, with all the others as peers.
func (p pce) start(ctx context.Context, l *lab.Lab, all []pce) error {
	m := l.Node(p.node)
	for _, daemon := range []string{"host", "fspc"} {
		if err := m.StartPillion(ctx, daemon); err != nil {
			return err
		}
	}
	_, err := m.Pillion(ctx, "set", "/fspc", p.config(all))
	return err
}
