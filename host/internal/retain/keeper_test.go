package retain

import (
	"os"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// Work that outlasts a renewal lets neither the janitor's lease nor the plugin's run out.
func TestLongWorkCountsAgainstNoLease(t *testing.T) {
	start := time.Now()
	k := &Keeper{runDir: t.TempDir(), mirror: newMirror(nil), pluginLeaseEnd: start}
	end := k.renewLeaseDuring()
	began, renewals := time.Now(), map[shadowLease]bool{}
	daemontest.Eventually(t, "two renewals", func() bool {
		if l, err := leaseFile(k.runDir).Load(); err == nil {
			renewals[l] = true
		}
		return len(renewals) >= 2
	})
	worked := time.Since(began)
	end()
	if k.pluginLeaseEnd.Before(start.Add(worked)) {
		t.Errorf("after %v of work, the plugin's lease moved by %v", worked, k.pluginLeaseEnd.Sub(start))
	}
}

// A hold that release 1 of the format stored is OSPFv2's.
func TestLeaseFileFormat(t *testing.T) {
	file := leaseFile(t.TempDir())
	for data, want := range map[string]shadowLease{
		`{"until_ns":5000000000,"holding":true,"draining":true}`: {Until: 5e9, Holding: true, Draining: true},
		`{"until_ns":5000000000,"holding":true}`:                 {Until: 5e9, Holding: true, OSPFv2: 5e9},
	} {
		if err := os.WriteFile(file.Path, []byte(`{"version":1,"data":`+data+`}`), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := file.Load(); err != nil || got != want {
			t.Errorf("got %+v, %v", got, err)
		}
	}
}
