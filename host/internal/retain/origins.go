package retain

import (
	"encoding/binary"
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
	// Others has keySize bytes for each route: its table, address and length.
	Others map[linux.Protocol][]byte `json:"others"`
	// BeforeHold has the daemons' runs from before the hold.
	BeforeHold runs `json:"steady"`
}

const keySize = 9

func originsFile(runDir string) statefile.File[origins] {
	return statefile.File[origins]{Path: filepath.Join(runDir, "shadow-origins.json"), Version: 1}
}

func (m *mirror) origins() origins {
	var counts [256]int
	for _, s := range m.shadows {
		counts[s.owner]++
	}
	usual := linux.Protocol(slices.Index(counts[:], slices.Max(counts[:])))
	o := origins{Usual: usual, Others: map[linux.Protocol][]byte{}, BeforeHold: m.beforeHold}
	for key, s := range m.shadows {
		if s.owner != usual {
			b := binary.BigEndian.AppendUint32(o.Others[s.owner], key.Table)
			o.Others[s.owner] = append(append(b, key.Address[:]...), key.Bits)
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
	for owner, keys := range o.Others {
		for ; len(keys) >= keySize; keys = keys[keySize:] {
			own(linux.RouteKey{Table: binary.BigEndian.Uint32(keys), Address: [4]byte(keys[4:8]), Bits: keys[8]}, owner)
		}
	}
	for key, s := range m.shadows {
		if s.state == routePresent {
			// A daemon that is back already will not be seen to bring these routes.
			m.recovered[s.daemon()] = recovery{at: m.observed, hasRoutes: true}
		}
		own(key, o.Usual)
	}
	m.beforeHold = o.BeforeHold
}
