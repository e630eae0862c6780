package router

import "github.com/pillion-net/pillion/wire/ospf"

// RouterLSASequence returns the sequence number of a router's LSA.
func (db *LSDB) RouterLSASequence(s Scope, id ospf.ID) (_ ospf.Sequence, known bool) {
	l, known := db.whole[keyOf(s, ospf.Key{Type: ospf.TypeRouter, ID: id, AdvertisingRouter: id})]
	return l.Sequence, known
}
