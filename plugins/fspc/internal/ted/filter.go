package ted

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// addrFilter is a Bloom filter with one hash function. A domain is asked about the leaves of all
// the others, and the filter rules out most of those in a tenth of the time of a map.
type addrFilter struct {
	words []uint64
	shift int
}

// newAddrFilter makes a filter with room for n addresses, of whose bits they set at most one in 32.
func newAddrFilter(n int) addrFilter {
	logWords := bits.Len(uint(n / 2))
	return addrFilter{make([]uint64, 1<<logWords), 64 - 6 - logWords}
}

func (f addrFilter) position(a netip.Addr) (word *uint64, mask uint64) {
	const golden = 0x9e3779b97f4a7c15 // 2^64 divided by the golden ratio
	b := a.As16()
	hash := (binary.BigEndian.Uint64(b[:])*golden ^ binary.BigEndian.Uint64(b[8:])) * golden >> f.shift
	return &f.words[hash/64], 1 << (hash % 64)
}

func (f addrFilter) add(a netip.Addr) {
	word, mask := f.position(a)
	*word |= mask
}

func (f addrFilter) mayHold(a netip.Addr) bool {
	word, mask := f.position(a)
	return *word&mask != 0
}
