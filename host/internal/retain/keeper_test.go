package retain

import (
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// Work that outlasts a renewal lets neither the janitor's lease nor the plugin's run out.
func TestLongWorkCountsAgainstNoLease(t *testing.T) {
	start := time.Now()
	k := &Keeper{runDir: t.TempDir(), mirror: newMirror(), leaseEnd: start}
	end := k.labour()
	began, renewals := time.Now(), map[lease]bool{}
	daemontest.Eventually(t, "two renewals", func() bool {
		if l, err := leaseFile(k.runDir).Load(); err == nil {
			renewals[l] = true
		}
		return len(renewals) >= 2
	})
	worked := time.Since(began)
	if end(); k.leaseEnd.Before(start.Add(worked)) {
		t.Errorf("after %v of work, the plugin's lease moved by %v", worked, k.leaseEnd.Sub(start))
	}
}
