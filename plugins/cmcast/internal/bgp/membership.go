package bgp

import (
	"encoding/binary"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// The NLRI of a route target membership is a prefix of an origin AS and a route target (RFC 4684 §4).
const (
	originBits     = 32
	targetBits     = 8 * mvpn.CommunitySize
	membershipBits = originBits + targetBits
)

// AllTargets is the default route target membership, which asks for every route.
var AllTargets = Key{TargetMembership, "\x00"}

// Membership returns the route that asks for a route target. RFC 4684 has no room
// for an IPv6-address-specific one, so for that it returns AllTargets.
func Membership(as uint32, target mvpn.Community) Key {
	if len(target) != mvpn.CommunitySize {
		return AllTargets
	}
	return Key{TargetMembership, mvpn.NLRI(append(binary.BigEndian.AppendUint32([]byte{membershipBits}, as), target...))}
}

func splitMemberships(field []byte) (all []mvpn.NLRI, _ error) {
	for len(field) > 0 {
		bits := int(field[0])
		end := 1 + (bits+7)/8
		if bits > membershipBits || bits > 0 && bits < originBits || end > len(field) {
			return nil, fmt.Errorf("a route target membership of %d bits", bits)
		}
		n := slices.Clone(field[:end])
		n[end-1] &= 0xff << (-bits & 7) // RFC 4760 §5: the trailing bits mean nothing.
		all, field = append(all, mvpn.NLRI(n)), field[end:]
	}
	return all, nil
}

// A targetPrefix is the first bits of a route target.
type targetPrefix struct {
	bits  int
	value uint64
}

func prefixOf(target string, bits int) targetPrefix {
	var whole [mvpn.CommunitySize]byte
	copy(whole[:], target)
	return targetPrefix{bits, binary.BigEndian.Uint64(whole[:]) >> (targetBits - bits)}
}

// A targetFilter is what a peer's memberships ask for. It never changes. The zero one passes nothing.
type targetFilter struct {
	prefixes map[targetPrefix]bool
	lengths  []int
}

func newTargetFilter(memberships map[mvpn.NLRI]struct{}) targetFilter {
	f := targetFilter{prefixes: make(map[targetPrefix]bool, len(memberships))}
	for n := range memberships {
		p := prefixOf(string(n[min(len(n), 1+originBits/8):]), max(0, int(n[0])-originBits))
		f.prefixes[p] = true
		if !slices.Contains(f.lengths, p.bits) {
			f.lengths = append(f.lengths, p.bits)
		}
	}
	return f
}

// passes applies RFC 4684 §6. A peer cannot ask for an IPv6-address-specific
// route target, so a route with one passes.
func (f targetFilter) passes(communities []mvpn.Community) bool {
	for _, c := range communities {
		if !c.IsTarget() {
			continue
		}
		if len(c) != mvpn.CommunitySize || slices.ContainsFunc(f.lengths, func(bits int) bool { return f.prefixes[prefixOf(string(c), bits)] }) {
			return true
		}
	}
	return f.prefixes[targetPrefix{}]
}

// A targetIndex has the MCAST-VPN routes with each route target. A nil one keeps nothing.
type targetIndex map[targetPrefix]map[Key]struct{}

// targetsOf yields the route targets that a membership can name.
func targetsOf(a *Attrs) iter.Seq[targetPrefix] {
	return func(yield func(targetPrefix) bool) {
		for i := 0; a != nil && i < len(a.Communities); i++ {
			if c := a.Communities[i]; len(c) == mvpn.CommunitySize && c.IsTarget() && !yield(prefixOf(string(c), targetBits)) {
				return
			}
		}
	}
}

func (x targetIndex) update(c Change) {
	if x == nil {
		return
	}
	for target := range targetsOf(c.Old) {
		delete(x[target], c.Key)
		if len(x[target]) == 0 {
			delete(x, target)
		}
	}
	for target := range targetsOf(c.New) {
		if x[target] == nil {
			x[target] = map[Key]struct{}{}
		}
		x[target][c.Key] = struct{}{}
	}
}

// affected yields, once each, at least the routes that only one of two filters passes.
func (x targetIndex) affected(routes table, a, b targetFilter) iter.Seq2[Key, *Attrs] {
	found := map[Key]*Attrs{}
	for _, pair := range [][2]targetFilter{{a, b}, {b, a}} {
		for prefix := range pair[0].prefixes {
			if pair[1].prefixes[prefix] {
				continue
			}
			if x == nil || prefix.bits < targetBits {
				return routes.all
			}
			for k := range x[prefix] {
				found[k] = routes.get(k)
			}
		}
	}
	return maps.All(found)
}
