package retain

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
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
	// OSPFv2 and OSPFv3 are the ends of those holds, or 0.
	OSPFv2 lease.Deadline `json:"ospfv2_ns,omitempty"`
	OSPFv3 lease.Deadline `json:"ospfv3_ns,omitempty"`
}

// holds returns the end of each OSPF daemon's hold.
func (l *shadowLease) holds() map[frr.Name]*lease.Deadline {
	return map[frr.Name]*lease.Deadline{frr.Ospfd: &l.OSPFv2, frr.Ospf6d: &l.OSPFv3}
}

// newLease returns a lease from now, which outlasts any hold.
func newLease(h holdState) shadowLease {
	l := shadowLease{Until: lease.After(agentLease), Holding: h.phase != following, Draining: h.phase == draining}
	if l.Holding {
		l.Until = max(l.Until, lease.After(time.Until(h.until)))
	}
	for name, end := range h.holds {
		*l.holds()[name] = lease.After(time.Until(end))
	}
	return l
}

// leaseFile is of version 2, so that an earlier janitor, which knows no IPv6 shadow, makes way.
func leaseFile(runDir string) statefile.File[shadowLease] {
	return statefile.File[shadowLease]{
		Path: filepath.Join(runDir, "shadows.json"), Version: 2,
		Upgrade: func(_ int, data json.RawMessage) (l shadowLease, err error) {
			if err = json.Unmarshal(data, &l); l.Holding && !l.Draining {
				l.OSPFv2 = l.Until
			}
			return l, err
		},
	}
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
