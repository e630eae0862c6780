package dense

import (
	"maps"
	"math/rand/v2"
	"testing"
)

// A Map grows over several chunks and shrinks to nothing, twice, and always agrees with Go's.
func TestAgreesWithTheBuiltInMap(t *testing.T) {
	var m Map[int, int]
	random, want := rand.New(rand.NewPCG(1, 2)), map[int]int{}
	for round := range 40 {
		sets := []int{9, 1}[round/10%2] // In ten.
		for n := range 2000 {
			if key := random.IntN(4000); random.IntN(10) < sets {
				m.Set(key, n+1)
				want[key] = n + 1
			} else {
				m.Delete(key)
				delete(want, key)
			}
			if key := random.IntN(4000); m.Get(key) != want[key] || m.Len() != len(want) {
				t.Fatalf("round %d: %d has %d of %d, want %d of %d", round, key, m.Get(key), m.Len(), want[key], len(want))
			}
		}
		visited := map[int]int{}
		before := maps.Clone(want)
		for key, value := range m.All {
			if visited[key] += value; key%7 == 0 || round%20 == 19 {
				m.Delete(key)
				delete(want, key)
			}
		}
		if !maps.Equal(visited, before) {
			t.Fatalf("round %d: %d entries were visited, of %d", round, len(visited), len(before))
		}
	}
	if m.Len() != 0 || len(m.slots) != minSlots || len(m.chunks) != 1 {
		t.Errorf("%d entries, %d slots and %d chunks are left", m.Len(), len(m.slots), len(m.chunks))
	}
}
