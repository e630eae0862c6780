package trees

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/sdk/statefile"
	"github.com/pillion-net/pillion/wire/pcep"
)

// storedTree is version 1 of a current tree on disk.
type storedTree struct {
	Source    netip.Addr      `json:"source"`
	Leaves    []netip.Addr    `json:"leaves"`
	Bandwidth uint64          `json:"bandwidth"`
	Segments  []storedSegment `json:"segments"`
	Routers   query.Routers   `json:"routers,omitempty"`
}

type storedSegment struct {
	From   netip.Addr  `json:"from"`
	To     netip.Addr  `json:"to"`
	Link   pcep.Hop    `json:"link"`
	Domain pcep.Domain `json:"domain"`
	Enters pcep.Domain `json:"enters,omitzero"`
}

// store keeps the current trees, so that after a restart they are still those that were signalled.
type store struct {
	file    statefile.File[map[string]storedTree]
	current map[string]*Instance
}

// openStore returns a usable store even with an error.
func openStore(path string) (*store, error) {
	s := &store{statefile.File[map[string]storedTree]{Path: path, Version: 1}, map[string]*Instance{}}
	stored, err := s.file.Load()
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	for name, st := range stored {
		var segments []pcep.Segment
		for _, seg := range st.Segments {
			segments = append(segments, pcep.Segment{From: seg.From, To: seg.To, Link: seg.Link, Domain: seg.Domain, Enters: seg.Enters})
		}
		if t, bad := st.Routers.NewTree(st.Source, st.Leaves, segments); bad == nil {
			s.current[name] = newInstance(t, st.Bandwidth)
		} else {
			err = errors.Join(err, fmt.Errorf("%s: the tree %q: %w", path, name, bad))
		}
	}
	return s, err
}

// put replaces one tree, or on an error changes nothing.
func (s *store) put(name string, tree *Instance) error {
	current := maps.Clone(s.current)
	current[name] = tree
	err := s.save(current)
	if err == nil {
		s.current = current
	}
	return err
}

// keepOnly forgets the trees that are not configured.
func (s *store) keepOnly(specs map[string]Spec) (changed bool, err error) {
	before := len(s.current)
	maps.DeleteFunc(s.current, func(name string, _ *Instance) bool { return specs[name].Request == nil })
	if len(s.current) == before {
		return false, nil
	}
	return true, s.save(s.current)
}

func (s *store) save(current map[string]*Instance) error {
	stored := make(map[string]storedTree, len(current))
	for name, tree := range current {
		st := storedTree{Source: tree.Source, Leaves: slices.Concat(tree.Reached, tree.Unreachable), Bandwidth: tree.Bandwidth, Routers: tree.Routers}
		for _, seg := range tree.Segments {
			st.Segments = append(st.Segments, storedSegment{seg.From, seg.To, seg.Link, seg.Domain, seg.Enters})
		}
		stored[name] = st
	}
	return s.file.Save(stored)
}
