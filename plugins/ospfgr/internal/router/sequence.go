package router

import "github.com/pillion-net/pillion/wire/ospf"

// RouterLSAInstance returns the instance of a router's LSA, not decoded.
func (db *LSDB) RouterLSAInstance(s Scope, id ospf.ID) (_ ospf.LSA, known bool) {
	l, known := db.whole[keyOf(s, ospf.Key{Type: ospf.TypeRouter, ID: id, AdvertisingRouter: id})]
	return l.LSA, known
}
