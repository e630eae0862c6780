package pe

import "unique"

// recent remembers the last few handles that were made. Routes come in long runs
// that are alike, and comparing a value costs far less than unique.Make's hash.
type recent[T comparable] struct {
	handles [4]unique.Handle[T]
	made    int
}

func (r *recent[T]) handle(value T) unique.Handle[T] {
	for _, h := range r.handles[:min(r.made, len(r.handles))] {
		if h.Value() == value {
			return h
		}
	}
	h := unique.Make(value)
	r.handles[r.made%len(r.handles)] = h
	r.made++
	return h
}
