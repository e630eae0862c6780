package retain

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// JanitorName is the name under which the agent runs a copy of itself as the
// janitor. The kernel cannot expire an IPv4 route, so a second process removes
// the shadows when a dead or hung agent stops renewing their lease.
const JanitorName = "pillion-janitor"

// A lease says how long the shadows may stay. Its times are of linux.Uptime.
type lease struct {
	Until time.Duration `json:"until_ns"`
	// Holding is set if shadows stand in for routes until then.
	Holding bool `json:"holding"`
	// Draining is set too once only the routes of other protocols than OSPF are awaited.
	Draining bool `json:"draining,omitempty"`
}

// newLease returns a lease from now, which outlasts any hold.
func newLease(p phase, holdEnd time.Time) lease {
	length := agentLease
	if p != following {
		length = max(time.Until(holdEnd), agentLease)
	}
	return lease{Until: linux.Uptime() + length, Holding: p != following, Draining: p == draining}
}

func leaseFile(runDir string) statefile.File[lease] {
	return statefile.File[lease]{Path: filepath.Join(runDir, "shadows.json"), Version: 1}
}

// remaining is 0 for a lease that is over, or that is of another boot.
func (l lease) remaining() time.Duration {
	if left := l.Until - linux.Uptime(); left > 0 && left <= maxHold+agentLease {
		return left
	}
	return 0
}

// lockJanitor takes the lock that a living janitor holds. It returns nil if one does.
func lockJanitor(runDir string) (*os.File, error) {
	lock, err := os.OpenFile(filepath.Join(runDir, "janitor.lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, lock.Close()
	} else if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// ensureJanitor starts a janitor unless one runs, which may be an earlier agent's.
func ensureJanitor(runDir string) error {
	lock, err := lockJanitor(runDir)
	if lock == nil {
		return err
	}
	defer lock.Close()
	if err := linux.StartCopy(JanitorName, lock, runDir); err != nil {
		return fmt.Errorf("start the janitor: %w", err)
	}
	return nil
}

// RunJanitor waits for the lease in runDir to end, and removes every shadow.
func RunJanitor(runDir string) error {
	linux.BecomeCopy(JanitorName)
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
	return sweep(routes)
}

// sweep removes every shadow.
func sweep(routes *linux.Routes) error {
	var changes []linux.RouteChange
	err := routes.Each(func(r linux.Route) {
		if isShadow(r) {
			changes = append(changes, linux.RouteChange{Route: r, Delete: true})
		}
	})
	return errors.Join(err, routes.Apply(changes))
}
