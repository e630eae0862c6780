package ted

import (
	"net/netip"
	"testing"
)

// The filter holds all that was added, and rules out nine in ten of the addresses around them.
func TestAddrFilter(t *testing.T) {
	for _, first := range []string{"10.0.0.0", "2001:db8::"} {
		for _, size := range []int{0, 1, 1000} {
			f, addr := newAddrFilter(size), netip.MustParseAddr(first)
			var added []netip.Addr
			for range size {
				addr = addr.Next()
				f.add(addr)
				added = append(added, addr)
			}
			for _, a := range added {
				if !f.mayHold(a) {
					t.Fatalf("%v is lost", a)
				}
			}
			passed := 0
			for range 10_000 {
				addr = addr.Next()
				if f.mayHold(addr) {
					passed++
				}
			}
			if passed > 1000 {
				t.Errorf("%d addresses from %s let %d others pass", size, first, passed)
			}
		}
	}
}
