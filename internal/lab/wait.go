package lab

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
)

// Eventually polls check until it returns nil. If ctx ends first, the error is
// the last that check returned in good time.
func Eventually(ctx context.Context, check func() error) error {
	var last error
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		// A call with the same deadline may fail before ctx has ended.
		if deadline, limited := ctx.Deadline(); last == nil || ctx.Err() == nil && (!limited || time.Now().Before(deadline)) {
			last = err
		}
		if err := wait.Sleep(ctx, pause); err != nil {
			return fmt.Errorf("%w (%w)", last, err)
		}
	}
}

func (m *Machine) awaitSocket(ctx context.Context, path string) error {
	var dialer net.Dialer
	return Eventually(ctx, func() error {
		conn, err := dialer.DialContext(ctx, "unix", m.Path(path))
		if err != nil {
			return fmt.Errorf("%s: nothing listens on %s: %w", m.Spec.Name, path, err)
		}
		return conn.Close()
	})
}
