package holder

import (
	"errors"
	"os"

	"github.com/vishvananda/netlink"

	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/host/internal/mcast/divert"
	"github.com/pillion-net/pillion/host/internal/mcast/forward"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/lease"
)

// A Record is all that another process needs to carry on with a lease, or to
// end it. Its JSON passes between releases; see protocolVersion.
type Record struct {
	ID    uint64         `json:"id"`
	Owner endpoint.Owner `json:"owner,omitempty"`
	Until lease.Deadline `json:"until_ns"`
	// Exactly one of Table and Diversion is set, and Files are its sockets or its tap.
	Table     *forward.State `json:"table,omitempty"`
	Diversion *divert.State  `json:"diversion,omitempty"`
	Files     []*os.File     `json:"-"`
}

// check makes sure that the record can be restored.
func (r *Record) check() error {
	if (r.Table == nil) == (r.Diversion == nil) {
		return errors.New("it is neither a table nor a diversion")
	}
	if r.Table != nil {
		return r.Table.Check(r.Files)
	}
	return r.Diversion.Check(r.Files)
}

// closeFiles leaves the kernel's state to whoever else has the files open.
func (r *Record) closeFiles() {
	for _, f := range r.Files {
		f.Close()
	}
}

// End removes from the kernel all that the record describes.
func (r *Record) End() error {
	if r.Table != nil {
		_, t := r.Table.Restore(r.Files)
		return t.Close()
	}
	if _, err := netlink.LinkByIndex(r.Diversion.TapIndex); links.IsNotFound(err) {
		r.closeFiles() // An agent has ended it, and the link's filters may be a later lease's.
		return nil
	}
	_, d := r.Diversion.Restore(r.Files)
	return d.Close()
}
