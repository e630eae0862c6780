package mvpn

import (
	"cmp"
	"net/netip"
)

// A Flow is (S,G), or (*,G) if Source is the zero Addr. Only that of a wildcard
// S-PMSI has no Group.
type Flow struct{ Source, Group netip.Addr }

// Shared returns the (*,G) of f's group.
func (f Flow) Shared() Flow { return Flow{Group: f.Group} }

// IsShared reports whether f is a (*,G).
func (f Flow) IsShared() bool { return !f.Source.IsValid() }

// Compare orders flows by group, then by source, with (*,G) first.
func (f Flow) Compare(o Flow) int {
	return cmp.Or(f.Group.Compare(o.Group), f.Source.Compare(o.Source))
}

func (f Flow) String() string {
	text := func(a netip.Addr) string {
		if !a.IsValid() {
			return "*"
		}
		return a.String()
	}
	return "(" + text(f.Source) + "," + text(f.Group) + ")"
}

// Flow returns the flow that the route is about.
func (r CRoute) Flow() Flow {
	if r.Type == SharedJoin {
		return Flow{Group: r.Group}
	}
	return Flow{r.Source, r.Group}
}

// Flow returns the flow that the route is about. An I-PMSI A-D route has none.
func (r Route) Flow() Flow {
	if r.Type == SharedTreeJoin {
		return Flow{Group: r.Group}
	}
	return Flow{r.Source, r.Group}
}

var ssm4 = netip.MustParsePrefix("232.0.0.0/8")

// IsSSM reports whether a group is source-specific (RFC 4607 §1), and so has no
// shared tree.
func IsSSM(group netip.Addr) bool {
	if group.Is4() {
		return ssm4.Contains(group)
	}
	b := group.As16()
	return b[0] == 0xff && b[1]&0xf0 == 0x30 && b[2] == 0 && b[3] == 0
}

// IsRouted reports whether a group's scope reaches beyond one link.
func IsRouted(group netip.Addr) bool {
	return group.IsMulticast() && !group.IsLinkLocalMulticast() && !group.IsInterfaceLocalMulticast()
}

// Possible reports whether the route asks for something that can exist: its
// group is routed, and it has a shared tree if the route is about one.
func (r CRoute) Possible() bool {
	return IsRouted(r.Group) && (r.Type == SourceJoin || !IsSSM(r.Group))
}
