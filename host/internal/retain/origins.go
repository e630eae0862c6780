package retain

import (
	"encoding/binary"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// origins is what the kernel cannot tell the next agent about a hold: whose
// route each shadow stands in for, and which daemons have ended since.
type origins struct {
	// Usual is the protocol of most routes, which need no entry in Others.
	Usual linux.Protocol `json:"usual"`
	// Others has each IPv4 route's table, address and length, and Others6 each IPv6 route's.
	Others  map[linux.Protocol][]byte `json:"others"`
	Others6 map[linux.Protocol][]byte `json:"others6,omitempty"`
	// BeforeHold has the daemons' runs from before the hold.
	BeforeHold runs `json:"steady"`
}

func originsFile(runDir string) statefile.File[origins] {
	return statefile.File[origins]{Path: filepath.Join(runDir, "shadow-origins.json"), Version: 1}
}

func (m *mirror) origins() origins {
	var counts [256]int
	for _, s := range m.shadows {
		counts[s.owner]++
	}
	usual := linux.Protocol(slices.Index(counts[:], slices.Max(counts[:])))
	o := origins{Usual: usual, Others: map[linux.Protocol][]byte{}, Others6: map[linux.Protocol][]byte{}, BeforeHold: m.beforeHold}
	for key, s := range m.shadows {
		if s.owner != usual {
			others, prefix := o.Others, key.Prefix()
			if key.Is6() {
				others = o.Others6
			}
			b := binary.BigEndian.AppendUint32(others[s.owner], key.Table)
			others[s.owner] = append(append(b, prefix.Addr().AsSlice()...), byte(prefix.Bits()))
		}
	}
	return o
}

// restore gives adopted shadows that have no route their owners back.
func (m *mirror) restore(o origins) {
	own := func(key linux.RouteKey, owner linux.Protocol) {
		if s, shadowed := m.shadows[key]; shadowed && s.owner == 0 {
			s.owner = owner
			m.put(key, s)
		}
	}
	for addressLen, others := range map[int]map[linux.Protocol][]byte{4: o.Others, 16: o.Others6} {
		for owner, keys := range others {
			for ; len(keys) > 4+addressLen; keys = keys[4+addressLen+1:] {
				address, _ := netip.AddrFromSlice(keys[4:][:addressLen])
				own(linux.MakeRouteKey(binary.BigEndian.Uint32(keys), netip.PrefixFrom(address, int(keys[4+addressLen]))), owner)
			}
		}
	}
	for key, s := range m.shadows {
		if s.state == routePresent {
			// A daemon that is back already will not be seen to bring these routes.
			m.progressed(m.observed, s.daemon(key))
		}
		own(key, o.Usual)
	}
	m.beforeHold = o.BeforeHold
}
