package retain

import (
	"context"
	"maps"
	"net/netip"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

const (
	// zebra takes shadows of this protocol for kernel routes. So BGP next hops
	// resolve through them, and an ASIC behind the FPM keeps the prefix.
	visibleProtocol linux.Protocol = 241
	// zebra ignores RTPROT_REDIRECT, and Linux no longer puts it in a table.
	// Shadows take it where a kernel route could be announced.
	hiddenProtocol linux.Protocol = 1
)

// A visibility says which shadows zebra may see.
type visibility struct {
	// known is false until FRR's configuration has been read. New shadows are hidden meanwhile.
	known   bool
	exports frr.KernelExports
	// resolvers has each prefix that a next hop could resolve through. Those of OSPF stay
	// visible: hiding one would take away each route that has the next hop.
	resolvers map[netip.Prefix]bool
}

// protocol returns that of the shadow of a daemon's route.
func (v *visibility) protocol(key linux.RouteKey, daemon frr.Name) linux.Protocol {
	switch prefix := key.Prefix(); {
	case !v.known, v.exports.Default && prefix.Bits() == 0, v.exports.Any && (!daemon.IsOSPF() || !v.resolvers[prefix]):
		return hiddenProtocol
	}
	return visibleProtocol
}

func (v *visibility) equal(other *visibility) bool {
	return v.known == other.known && v.exports == other.exports && maps.Equal(v.resolvers, other.resolvers)
}

// reread returns the visibility that FRR now calls for, or v if FRR does not say. In a
// restart no resolver is forgotten, since the daemon that tracked it may be away.
func (v *visibility) reread(ctx context.Context, f *frr.FRR, restarting bool) *visibility {
	next := &visibility{resolvers: map[netip.Prefix]bool{}}
	if next.exports, next.known = f.KernelExports(ctx); !next.known {
		return v
	}
	if !next.exports.Any {
		return next
	}
	hops, err := f.NextHopsOverOSPF(ctx)
	if err != nil && restarting && !v.known {
		return v // An earlier agent's resolvers stay as they are.
	} else if err != nil || restarting {
		maps.Copy(next.resolvers, v.resolvers)
	}
	for _, hop := range hops {
		for _, prefix := range hop.Covering() {
			next.resolvers[prefix] = true
		}
	}
	return next
}
