package bgp

import (
	"github.com/pillion-net/pillion/plugins/cmcast/internal/dense"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A table maps routes to attributes. It has a map for each of its few families,
// since an NLRI alone is a smaller and faster key than a Key. The zero table is empty.
type table []familyTable

type familyTable struct {
	family Family
	routes *dense.Map[mvpn.NLRI, *Attrs]
}

// of returns a family's map, which may be nil.
func (t table) of(f Family) *dense.Map[mvpn.NLRI, *Attrs] {
	for _, ft := range t {
		if ft.family == f {
			return ft.routes
		}
	}
	return nil
}

func (t table) get(k Key) *Attrs { return t.of(k.Family).Get(k.NLRI) }
func (t table) delete(k Key)     { t.of(k.Family).Delete(k.NLRI) }

func (t *table) set(k Key, attrs *Attrs) {
	routes := t.of(k.Family)
	if routes == nil {
		routes = &dense.Map[mvpn.NLRI, *Attrs]{}
		*t = append(*t, familyTable{k.Family, routes})
	}
	routes.Set(k.NLRI, attrs)
}

func everyFamily(Family) bool { return true }

func (t table) len() int { return t.lenOf(everyFamily) }

func (t table) lenOf(match func(Family) bool) (n int) {
	for _, ft := range t {
		if match(ft.family) {
			n += ft.routes.Len()
		}
	}
	return n
}

// all yields the routes, in no order.
func (t table) all(yield func(Key, *Attrs) bool) {
	for _, ft := range t {
		for nlri, attrs := range ft.routes.All {
			if !yield(Key{ft.family, nlri}, attrs) {
				return
			}
		}
	}
}
