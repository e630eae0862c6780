package pim

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// A Tree says which tree an entry of a Join/Prune is about. Its value is the
// entry's WC and RPT bits (§4.9.5.1).
type Tree uint8

// The kinds of entry.
const (
	SourceTree     Tree = 0 // (S,G)
	SourceOnShared Tree = 1 // (S,G,rpt)
	SharedTree     Tree = 3 // (*,G)
)

const (
	treeBits  = 3
	sparseBit = 4
	maxGroups = 255
)

// An Entry is a joined or pruned source. For the shared tree it names the RP.
type Entry struct {
	Tree    Tree
	Address netip.Addr
}

// A Group holds the joins and prunes of one group.
type Group struct {
	Address       netip.Addr
	Joins, Prunes []Entry
}

// A JoinPrune asks the Upstream router to start or stop forwarding. Build one
// with Pack, which keeps it within the format's limits.
type JoinPrune struct {
	Upstream netip.Addr
	Holdtime time.Duration
	Groups   []Group
}

func (*JoinPrune) messageType() Type { return TypeJoinPrune }

func (m *JoinPrune) appendTo(b []byte) []byte {
	be := binary.BigEndian
	b = append(appendUnicast(b, m.Upstream), 0, byte(len(m.Groups)))
	b = be.AppendUint16(b, uint16(m.Holdtime/time.Second))
	for _, g := range m.Groups {
		b = appendMasked(b, g.Address, 0)
		b = be.AppendUint16(be.AppendUint16(b, uint16(len(g.Joins))), uint16(len(g.Prunes)))
		for _, list := range [][]Entry{g.Joins, g.Prunes} {
			for _, e := range list {
				b = appendMasked(b, e.Address, sparseBit|byte(e.Tree))
			}
		}
	}
	return b
}

func parseJoinPrune(r *reader, source netip.Addr) *JoinPrune {
	m := &JoinPrune{Upstream: r.unicast()}
	if m.Upstream.Is4() != source.Is4() {
		r.fail("the upstream neighbour is of the wrong family")
	}
	count := r.take(2)[1]
	m.Holdtime = time.Duration(r.uint16()) * time.Second
	for range count {
		address, _, whole := r.masked()
		if address.Is4() != source.Is4() || !address.IsMulticast() || address.Is4In6() {
			r.fail("a group is not multicast, or of the wrong family")
		}
		joins, prunes := r.uint16(), r.uint16()
		g := Group{Address: address, Joins: r.entries(joins, source), Prunes: r.entries(prunes, source)}
		if whole { // A range was RFC 4601's (*,*,RP), which RFC 7761 removed.
			m.Groups = append(m.Groups, g)
		}
	}
	return m
}

func (r *reader) entries(count uint16, source netip.Addr) []Entry {
	var list []Entry
	for ; count > 0 && r.err == nil; count-- {
		address, flags, whole := r.masked()
		tree := Tree(flags & treeBits)
		if !whole || address.Is4() != source.Is4() || address.IsMulticast() || address.Is4In6() {
			r.fail("a source is a range, multicast, or of the wrong family")
		}
		// A router that knows no RP yet may name the unspecified address, and
		// the WC bit means nothing without the RPT bit.
		if !address.IsUnspecified() && (tree == SourceTree || tree == SourceOnShared || tree == SharedTree) {
			list = append(list, Entry{Tree: tree, Address: address})
		}
	}
	return list
}

// Pack spreads groups over as few messages of at most size bytes as it can,
// keeping their order. A Join(*,G) and its (S,G,rpt) prunes always share a
// message, as a prune that is left out is cancelled; if they cannot all fit,
// the first ones are kept (§4.9.5.2).
func Pack(upstream netip.Addr, holdtime time.Duration, groups []Group, size int) []*JoinPrune {
	addressSize := upstream.BitLen() / 8
	entrySize, groupSize := 4+addressSize, 8+addressSize
	capacity := max(size-headerSize-(2+addressSize)-4, groupSize+entrySize)

	var messages []*JoinPrune
	room := 0
	for _, g := range groups {
		for _, part := range g.split((capacity - groupSize) / entrySize) {
			need := groupSize + entrySize*part.entries()
			if need > room || len(messages[len(messages)-1].Groups) == maxGroups {
				messages = append(messages, &JoinPrune{Upstream: upstream, Holdtime: holdtime})
				room = capacity
			}
			last := messages[len(messages)-1]
			last.Groups = append(last.Groups, part)
			room -= need
		}
	}
	return messages
}

func (g Group) entries() int { return len(g.Joins) + len(g.Prunes) }

// split cuts g into parts of at most limit entries. The last part holds the
// shared tree's join and prunes.
func (g Group) split(limit int) []Group {
	if g.entries() <= limit {
		return []Group{g}
	}
	var parts []Group
	open := func() *Group {
		if len(parts) == 0 || parts[len(parts)-1].entries() == limit {
			parts = append(parts, Group{Address: g.Address})
		}
		return &parts[len(parts)-1]
	}
	shared := Group{Address: g.Address}
	for _, e := range g.Joins {
		part := &shared
		if e.Tree != SharedTree {
			part = open()
		}
		part.Joins = append(part.Joins, e)
	}
	for _, e := range g.Prunes {
		if e.Tree != SourceOnShared || len(shared.Joins) == 0 {
			part := open()
			part.Prunes = append(part.Prunes, e)
		} else if shared.entries() < limit {
			shared.Prunes = append(shared.Prunes, e)
		}
	}
	if len(shared.Joins) > 0 {
		parts = append(parts, shared)
	}
	return parts
}
