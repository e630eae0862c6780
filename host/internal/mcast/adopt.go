package mcast

import (
	"errors"

	"github.com/vishvananda/netlink"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/host/internal/linux"
)

// Adopt carries on with the leases of an earlier agent, undisturbed, and removes
// whatever else that left. Call it before serving.
func (s *Service) Adopt() error {
	records, err := s.custody.reclaim()
	tables := map[uint32]*table{}
	tunnels, filters := map[int]bool{}, map[filterSet]bool{}
	for _, r := range records {
		switch term := r.Until - linux.Uptime(); {
		case term <= 0 || r.Table != nil && r.Table.Torn:
			err = errors.Join(err, r.end())
			s.custody.drop(r.ID)
		case r.Table != nil:
			t := restoreTable(&r)
			tables[t.vrf.Table] = t
			for _, p := range t.ports {
				tunnels[p.index] = true
			}
			// Deferred, so that the lease cannot end before the table has its entries.
			defer s.tables.adopt(t.vrf, t, r.ID, r.Owner, term)
		default:
			d := restoreDiversion(&r)
			go d.capture()
			filters[filterSet{r.Diversion.Index, etherType(d.ipv6)}], filters[filterSet{d.tapIndex, etherType(d.ipv6)}] = true, true
			s.diversions.adopt(diversionKey{r.Diversion.Link, r.Diversion.Index, d.ipv6}, d, r.ID, r.Owner, term)
		}
	}
	if len(tables) > 0 {
		err = errors.Join(err, readFlows(nil, func(vrfTable uint32, flow *hostv1.McastFlow) {
			key, err := parseEntry(&hostv1.McastEntry{Source: flow.GetSource(), Group: flow.GetGroup()})
			if t := tables[vrfTable]; t != nil && err == nil {
				t.entries[key] = entry{stale: true}
			}
		}))
	}
	return errors.Join(err, removeLeftovers(tunnels, filters))
}

// A filterSet is our filters for one EtherType on one link.
type filterSet struct {
	index     int
	etherType uint16
}

// removeLeftovers removes our tunnels and filters, but for those listed.
func removeLeftovers(tunnels map[int]bool, filters map[filterSet]bool) error {
	all, err := links.All()
	for _, link := range all {
		if index := link.Attrs().Index; !isTunnel(link) {
			err = errors.Join(err, removeFilters(link, func(etherType uint16) bool { return !filters[filterSet{index, etherType}] }))
		} else if !tunnels[index] {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	return err
}
