// Package dense is a hash map for tables of a million routes or flows.
//
// Go's map stores its entries in hash order. Growing it, walking it and collecting
// its garbage then cost a cache miss for each entry that has a pointer. This one
// keeps its entries in the order of their arrival, which is that of the memory they
// point to, behind an index that has no pointers.
//
// A Map has no lock, and nothing here blocks.
package dense

import "hash/maphash"

const (
	// Entries are in chunks, so that growing copies few of them.
	chunkSize = 512
	minSlots  = 8
)

var seed = maphash.MakeSeed()

// A Map is empty when zero. A nil *Map can be read.
type Map[K comparable, V any] struct {
	// slots is probed linearly. Its length is a power of two, and it is at most three quarters full.
	slots  []slot
	chunks [][]entry[K, V]
	len    int
}

type slot struct {
	hash uint32
	// entry is the position plus one, or zero in a free slot.
	entry uint32
}

type entry[K comparable, V any] struct {
	key   K
	value V
}

func hashOf[K comparable](key K) uint32 { return uint32(maphash.Comparable(seed, key)) }

func (m *Map[K, V]) at(position int) *entry[K, V] {
	return &m.chunks[position/chunkSize][position%chunkSize]
}

// find returns the key's slot, or else the free one that it would take.
func (m *Map[K, V]) find(key K, hash uint32) int {
	mask := len(m.slots) - 1
	for i := int(hash) & mask; ; i = (i + 1) & mask {
		if s := m.slots[i]; s.entry == 0 || s.hash == hash && m.at(int(s.entry)-1).key == key {
			return i
		}
	}
}

// Len returns the number of entries.
func (m *Map[K, V]) Len() int {
	if m == nil {
		return 0
	}
	return m.len
}

// Get returns the zero V for a key that is absent.
func (m *Map[K, V]) Get(key K) (value V) {
	if m.Len() > 0 {
		if s := m.slots[m.find(key, hashOf(key))]; s.entry != 0 {
			value = m.at(int(s.entry) - 1).value
		}
	}
	return value
}

// Set adds or replaces an entry.
func (m *Map[K, V]) Set(key K, value V) {
	if 4*(m.len+1) > 3*len(m.slots) {
		m.resize(max(minSlots, 2*len(m.slots)))
	}
	hash := hashOf(key)
	s := &m.slots[m.find(key, hash)]
	if s.entry != 0 {
		m.at(int(s.entry) - 1).value = value
		return
	}
	last := m.len / chunkSize
	if last == len(m.chunks) { // The first chunk starts small.
		m.chunks = append(m.chunks, make([]entry[K, V], 0, min(m.len, chunkSize)))
	}
	m.chunks[last] = append(m.chunks[last], entry[K, V]{key, value})
	m.len++
	*s = slot{hash, uint32(m.len)}
}

func (m *Map[K, V]) resize(size int) {
	old, mask := m.slots, size-1
	m.slots = make([]slot, size)
	for _, s := range old {
		if s.entry != 0 {
			i := int(s.hash) & mask
			for m.slots[i].entry != 0 {
				i = (i + 1) & mask
			}
			m.slots[i] = s
		}
	}
}

// Delete removes an entry, if there is one. The newest takes its place.
func (m *Map[K, V]) Delete(key K) {
	if m.Len() == 0 {
		return
	}
	i := m.find(key, hashOf(key))
	hole := m.slots[i].entry
	if hole == 0 {
		return
	}
	m.free(i)
	newest := m.at(m.len - 1)
	if int(hole) != m.len {
		m.slots[m.find(newest.key, hashOf(newest.key))].entry = hole
		*m.at(int(hole) - 1) = *newest
	}
	*newest = entry[K, V]{}
	m.len--
	last := m.len / chunkSize
	m.chunks[last] = m.chunks[last][:m.len%chunkSize]
	clear(m.chunks[last+1:])
	m.chunks = m.chunks[:last+1]
	if len(m.slots) > minSlots && m.len < len(m.slots)/8 {
		m.resize(len(m.slots) / 2)
	}
}

// free empties a slot, and moves back those after it that a probe would no longer reach.
func (m *Map[K, V]) free(i int) {
	mask := len(m.slots) - 1
	for j := (i + 1) & mask; m.slots[j].entry != 0; j = (j + 1) & mask {
		if home := int(m.slots[j].hash) & mask; (j-home)&mask >= (j-i)&mask {
			m.slots[i], i = m.slots[j], j
		}
	}
	m.slots[i] = slot{}
}

// All yields the entries. The loop may delete the one that it has been given, and change nothing else.
func (m *Map[K, V]) All(yield func(K, V) bool) {
	for position := 0; position < m.Len(); {
		before, e := m.len, m.at(position)
		if !yield(e.key, e.value) {
			return
		}
		if m.len == before {
			position++
		}
	}
}
