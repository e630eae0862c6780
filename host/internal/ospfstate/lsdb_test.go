package ospfstate

import (
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

// An LSA that ages out is announced once and then forgotten, though the last sweep found nothing due for an hour.
func TestLSAsAgeOut(t *testing.T) {
	changes := 0
	db := newLSDB(ospf.V2, func(lsaKey) { changes++ })
	after := func(d time.Duration) (entries, announced int) {
		changes = 0
		db.sweep(db.epoch.Add(d))
		return len(db.entries), changes
	}
	db.install(db.epoch, frr.ScopedLSA{LSA: lsaOf(us, ospf.TypeExternal, 1, 0)})
	after(0)
	db.install(db.epoch, frr.ScopedLSA{LSA: lsaOf(them, ospf.TypeExternal, 1, ospf.MaxAge-30)})
	for _, want := range []struct {
		at                 time.Duration
		entries, announced int
	}{{29 * time.Second, 2, 0}, {40 * time.Second, 2, 1}, {time.Minute, 2, 0}, {40*time.Second + flushedFor, 1, 0}, {time.Hour, 1, 1}} {
		if entries, announced := after(want.at); entries != want.entries || announced != want.announced {
			t.Errorf("after %v: %d LSAs, %d announced", want.at, entries, announced)
		}
	}
}
