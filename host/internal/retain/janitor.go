package retain

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/internal/lease"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// Janitor removes the shadows when a dead or hung agent stops renewing their
// lease. The kernel cannot expire an IPv4 route.
const Janitor lease.Watchdog = "pillion-janitor"

// A shadowLease tells the janitor and the next agent how long the shadows may stay.
type shadowLease struct {
	Until lease.Deadline `json:"until_ns"`
	// Holding is set if shadows stand in for routes until then.
	Holding bool `json:"holding"`
	// Draining is set too once only the routes of other protocols than OSPF are awaited.
	Draining bool `json:"draining,omitempty"`
}

// newLease returns a lease from now, which outlasts any hold.
func newLease(p phase, holdEnd time.Time) shadowLease {
	length := agentLease
	if p != following {
		length = max(time.Until(holdEnd), agentLease)
	}
	return shadowLease{Until: lease.After(length), Holding: p != following, Draining: p == draining}
}

func leaseFile(runDir string) statefile.File[shadowLease] {
	return statefile.File[shadowLease]{Path: filepath.Join(runDir, "shadows.json"), Version: 1}
}

// remaining is 0 for a lease that is over, or that is of another boot.
func (l shadowLease) remaining() time.Duration {
	if left := l.Until.Remaining(); left <= maxHold+agentLease {
		return left
	}
	return 0
}

// ensureJanitor starts a janitor unless one runs, which may be an earlier agent's.
// A janitor inherits the lock, and holds it until it exits.
func ensureJanitor(runDir string) error {
	lock, err := os.OpenFile(filepath.Join(runDir, "janitor.lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil
	} else if err != nil {
		return err
	}
	if err := Janitor.Start(lock, runDir); err != nil {
		return fmt.Errorf("start the janitor: %w", err)
	}
	return nil
}

// RunJanitor waits for the lease in runDir to end, and removes every shadow.
func RunJanitor(runDir string) error {
	for {
		l, err := leaseFile(runDir).Load()
		if errors.Is(err, statefile.ErrNewer) {
			return nil // A newer agent starts its own.
		}
		if err != nil || l.remaining() == 0 {
			break
		}
		time.Sleep(min(l.remaining(), time.Second))
	}
	routes, err := linux.OpenRoutes()
	if err != nil {
		return err
	}
	defer routes.Close()
	return removeShadows(routes)
}

func removeShadows(routes *linux.Routes) error {
	var changes []linux.RouteChange
	err := routes.Each(func(r linux.Route) {
		if isShadow(r) {
			changes = append(changes, linux.RouteChange{Route: r, Delete: true})
		}
	})
	return errors.Join(err, routes.Apply(changes))
}
