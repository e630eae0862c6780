package mcast

import (
	"encoding/json"
	"net/netip"
	"testing"
)

func TestBestRP(t *testing.T) {
	const rpInfo = `{"10.0.0.1":[{"rpAddress":"10.0.0.1","group":"239.0.0.0/8"}],"10.0.0.2":[{"group":"238.0.0.0/8"},{"group":"239.1.0.0/16"}]}`
	for group, want := range map[string]string{"239.1.0.1": "10.0.0.2", "239.2.0.1": "10.0.0.1", "225.0.0.1": "invalid IP"} {
		if rp, err := bestRP([]byte(rpInfo), netip.MustParseAddr(group)); err != nil || rp.String() != want {
			t.Errorf("%s: %s, %v", group, rp, err)
		}
	}
}

// Nothing that FRR may print panics the reader of its RPs.
func FuzzRPInfo(f *testing.F) {
	f.Add([]byte(`{"10.0.0.1":[{"group":"239.0.0.0/8"},{"prefixList":"a"}]}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		if rp, err := bestRP(b, netip.MustParseAddr("239.1.1.1")); err == nil && rp.IsValid() && !json.Valid(b) {
			t.Errorf("found %s", rp)
		}
	})
}
