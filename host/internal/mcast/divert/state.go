package divert

import (
	"errors"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// A State is a Diversion without its tap. Its JSON passes between releases.
type State struct {
	Link        string `json:"link"`
	Index       int    `json:"index"`
	IPv6        bool   `json:"ipv6"`
	TapIndex    int    `json:"tap_index"`
	Sender      []byte `json:"sender"`
	HelloSource []byte `json:"hello_source"`
	Hello       []byte `json:"hello"`
}

// Save returns the diversion's state and its one file, the tap.
func (d *Diversion) Save() (*State, []*os.File) {
	hello := d.LastHello.Load()
	return &State{
		Link: d.link.Attrs().Name, Index: d.link.Attrs().Index, IPv6: d.ipv6, TapIndex: d.tapIndex, Sender: d.sender,
		HelloSource: hello.GetSource(), Hello: hello.GetMessage(),
	}, []*os.File{d.tap}
}

// Check makes sure that the state can be restored.
func (s *State) Check(files []*os.File) error {
	if len(files) != 1 || len(s.Sender) != macSize {
		return errors.New("a diversion needs a tap and a sender")
	}
	return nil
}

// Restore returns a diversion that does not capture yet.
func (s *State) Restore(files []*os.File) (Key, *Diversion) {
	d := newDiversion(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: s.Link, Index: s.Index}}, s.IPv6, s.Sender)
	d.tap, d.tapIndex = files[0], s.TapIndex
	if len(s.Hello) > 0 {
		d.LastHello.Store(&hostv1.PimPacket{Source: s.HelloSource, Message: s.Hello})
	}
	return Key{s.Link, s.Index, s.IPv6}, d
}

// RemoveLeftovers removes our filters from all links, except those of the diversions in keep.
func RemoveLeftovers(keep []*State) error {
	all, err := links.All()
	for _, link := range all {
		index := link.Attrs().Index
		err = errors.Join(err, removeFilters(link, func(t uint16) bool {
			return !slices.ContainsFunc(keep, func(s *State) bool { return t == etherType(s.IPv6) && (index == s.Index || index == s.TapIndex) })
		}))
	}
	return err
}
