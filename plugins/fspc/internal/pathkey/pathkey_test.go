package pathkey

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// A full store gives no key another meaning for 30 minutes, and then only the one least recently used.
func TestKeysAreHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewStore(netip.MustParseAddr("10.0.0.1"))
		hops := func(n uint32) []pcep.Hop { return []pcep.Hop{{Kind: pcep.HopAS, ID: n}} }
		var keys []pcep.Hop
		for n := range uint32(Capacity) {
			key, err := s.Hide(hops(n))
			if keys = append(keys, key); err != nil || key.ID == 0 || key.ID > 0xffff {
				t.Fatal(key, err)
			}
		}
		time.Sleep(Hold - time.Second)
		if _, err := s.Hide(hops(Capacity)); !errors.Is(err, ErrFull) {
			t.Fatal(err)
		}
		if got, _ := s.Expand(keys[0]); !slices.Equal(got, hops(0)) {
			t.Fatal(got)
		}
		time.Sleep(time.Second)
		if key, err := s.Hide(hops(Capacity)); err != nil || key != keys[1] {
			t.Fatalf("got %v, %v; want %v", key, err, keys[1])
		}
		if got := s.Reveal(keys[:2]); !slices.Equal(got, append(hops(0), hops(Capacity)...)) {
			t.Error(got)
		}
	})
}
