package frr

import (
	"context"
	"fmt"
)

// Show runs a show command in a daemon, and returns its output.
func (f *FRR) Show(ctx context.Context, name Name, command string) ([]byte, error) {
	d, _ := f.Daemon(name)
	if d == nil {
		return nil, fmt.Errorf("%s is not running", name)
	}
	return d.vty.run(ctx, command)
}
