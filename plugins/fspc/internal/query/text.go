package query

import (
	"fmt"
	"net/netip"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Text is a request for a tree as an operator writes it.
type Text struct {
	Source string
	Leaves []string
	// Constraints has no exclusions or old routes.
	ted.Constraints
	MaxCost *uint64
	// MaxHops is 0 for any number.
	MaxHops                                    uint8
	ExcludeNodes, ExcludeLinks, ExcludeDomains []string
	ExcludeSRLGs                               []uint32
}

// ParseAddr reads the address of a router, a PCE or an interface.
func ParseAddr(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil || a.Zone() != "" {
		return a, fmt.Errorf("%.60q is not an IP address, such as 192.0.2.1 or 2001:db8::1", s)
	}
	return a.Unmap(), nil
}

// Request checks the text. An error starts with the name of the field at fault.
func (t Text) Request() (*Request, error) {
	r := &Request{Problem: Problem{P2MP: true, Constraints: t.Constraints, Limit: pcep.Infinite}}
	var err error
	if r.Source, err = ParseAddr(t.Source); err != nil {
		return nil, fmt.Errorf("source: %w", err)
	}
	seen := make(map[netip.Addr]bool, len(t.Leaves))
	for _, s := range t.Leaves {
		leaf, err := ParseAddr(s)
		if err != nil {
			return nil, fmt.Errorf("leaves: %w", err)
		}
		if leaf.Is4() != r.Source.Is4() {
			return nil, fmt.Errorf("leaves: %v is not of the source's address family, as PCEP requires", leaf)
		}
		if !seen[leaf] {
			seen[leaf], r.Leaves = true, append(r.Leaves, leaf)
		}
	}
	if len(r.Leaves) == 0 {
		return nil, fmt.Errorf("leaves: a tree from %v needs at least one", r.Source)
	}
	if t.MaxCost != nil {
		r.Limit = pcep.CostLimit(*t.MaxCost)
	}
	if t.MaxHops > 0 {
		r.Bound(ted.Hops, uint32(t.MaxHops))
	}
	if len(t.ExcludeSRLGs) > MaxExclusions {
		return nil, fmt.Errorf("exclude-srlgs: more than %d exclusions in all", MaxExclusions)
	}
	for _, group := range t.ExcludeSRLGs {
		r.Exclude = append(r.Exclude, pcep.Hop{Kind: pcep.HopSRLG, ID: group})
	}
	for _, list := range []struct {
		name, forms string
		texts       []string
		kinds       [2]pcep.HopKind
		attribute   pcep.Attribute
	}{
		{"exclude-nodes", "192.0.2.1 or 192.0.2.0/24", t.ExcludeNodes, [2]pcep.HopKind{pcep.HopPrefix, pcep.HopPrefix}, pcep.AttributeNode},
		{"exclude-links", "an interface address, a prefix or 192.0.2.1#7", t.ExcludeLinks, [2]pcep.HopKind{pcep.HopPrefix, pcep.HopUnnumbered}, pcep.AttributeInterface},
		{"exclude-domains", "as65001 or area0.0.0.1", t.ExcludeDomains, [2]pcep.HopKind{pcep.HopAS, pcep.HopArea}, 0},
	} {
		for _, s := range list.texts {
			h, err := pcep.ParseHop(s)
			if err != nil || h.Kind != list.kinds[0] && h.Kind != list.kinds[1] {
				return nil, fmt.Errorf("%s: %.60q is not allowed; write %s", list.name, s, list.forms)
			}
			h.Attribute = list.attribute
			r.Exclude = append(r.Exclude, h)
			if len(r.Exclude) > MaxExclusions {
				return nil, fmt.Errorf("%s: more than %d exclusions in all", list.name, MaxExclusions)
			}
		}
	}
	return r, nil
}
