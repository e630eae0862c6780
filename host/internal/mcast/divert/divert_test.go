package divert

import (
	"net"
	"net/netip"
	"slices"
	"testing"
)

// A frame that we build parses to what went in, and no frame panics the parser.
func FuzzFrame(f *testing.F) {
	sender := make(net.HardwareAddr, 6)
	sources := []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fe80::1")}
	for _, source := range sources {
		f.Add(buildFrame(sender, source, []byte{0x20, 0, 0, 0}))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		parseFrame(b)
		for _, source := range sources {
			p := parseFrame(buildFrame(sender, source, b))
			if len(b) > 0 && len(b) <= 9000 && (!slices.Equal(p.GetMessage(), b) || !slices.Equal(p.GetSource(), source.AsSlice())) {
				t.Errorf("got %v", p)
			}
		}
	})
}
