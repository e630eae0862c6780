package ted

import (
	"fmt"
	"slices"
)

// Notes tell an operator what a source left out of a database.
type Notes []string

// maxNotes keeps a network with no TE at all from making a note for every link.
const maxNotes = 20

// Add adds a note, unless it is there already or there are too many.
func (n *Notes) Add(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); len(*n) < maxNotes && !slices.Contains(*n, text) {
		*n = append(*n, text)
	}
}
