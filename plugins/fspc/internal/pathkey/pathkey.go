// Package pathkey holds the path keys of RFC 5520: numbers that stand, outside a domain,
// for hops inside it. Searches and key requests call it from any goroutine. Nothing blocks.
package pathkey

import (
	"container/list"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// Capacity is how many keys there are: all 16-bit values but 0.
	Capacity = 1<<16 - 1
	// Hold is how long a key is safe from reuse after it was last given out or
	// looked up (RFC 5520 §2.1). It lives on after that until its number is needed.
	Hold = 30 * time.Minute
)

// ErrFull is returned when every key is held.
var ErrFull = errors.New("all 65535 path keys were used in the last 30 minutes")

// Store holds the keys of one PCE. It is safe for concurrent use.
type Store struct {
	pce netip.Addr

	mu     sync.Mutex
	next   uint32
	byKey  map[uint32]*list.Element
	byHops map[string]*list.Element
	byAge  list.List // of *entry, least recently used first
}

type entry struct {
	key     uint32
	hops    []pcep.Hop
	encoded string
	used    time.Time
}

// NewStore returns an empty store for the PCE with the given ID.
func NewStore(pce netip.Addr) *Store {
	// A random start makes it unlikely that a key from before a restart means something else after it.
	start := rand.Uint32N(Capacity)
	return &Store{pce: pce, next: start, byKey: map[uint32]*list.Element{}, byHops: map[string]*list.Element{}}
}

// Hide returns the key for some hops, the same one each time, and keeps the slice.
func (s *Store) Hide(hops []pcep.Hop) (pcep.Hop, error) {
	encoded := string(pcep.Objects(nil).Append(pcep.Route{Class: pcep.ClassERO, Hops: hops}))
	s.mu.Lock()
	defer s.mu.Unlock()
	el, ok := s.byHops[encoded]
	if !ok {
		key, err := s.allocate()
		if err != nil {
			return pcep.Hop{}, err
		}
		el = s.byAge.PushBack(&entry{key: key, hops: hops, encoded: encoded})
		s.byKey[key], s.byHops[encoded] = el, el
	}
	return pcep.Hop{Kind: pcep.HopPathKey, Addr: s.pce, ID: s.touch(el).key}, nil
}

func (s *Store) allocate() (uint32, error) {
	if len(s.byKey) < Capacity {
		s.next = s.next%Capacity + 1
		return s.next, nil
	}
	oldest := s.byAge.Front().Value.(*entry)
	if time.Since(oldest.used) < Hold {
		return 0, ErrFull
	}
	s.byAge.Remove(s.byAge.Front())
	delete(s.byHops, oldest.encoded)
	return oldest.key, nil
}

func (s *Store) touch(el *list.Element) *entry {
	s.byAge.MoveToBack(el)
	e := el.Value.(*entry)
	e.used = time.Now()
	return e
}

// Expand returns the hops behind a key of this store. The caller must not change them.
func (s *Store) Expand(key pcep.Hop) ([]pcep.Hop, bool) {
	if key.Kind != pcep.HopPathKey || key.Addr != s.pce {
		return nil, false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	el, ok := s.byKey[key.ID]
	if !ok {
		return nil, false
	}
	return s.touch(el).hops, true
}

// Reveal returns a route with this store's keys replaced by their hops.
func (s *Store) Reveal(route []pcep.Hop) []pcep.Hop {
	revealed := make([]pcep.Hop, 0, len(route))
	for _, h := range route {
		if hops, ok := s.Expand(h); ok {
			revealed = append(revealed, hops...)
		} else {
			revealed = append(revealed, h)
		}
	}
	return revealed
}

// Len returns the number of keys in use.
func (s *Store) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.byKey)
}
