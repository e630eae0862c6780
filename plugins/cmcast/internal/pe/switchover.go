package pe

import (
	"time"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A switchover is a source's move off the shared tree, while it has yet to happen.
//
// The kernel accepts a source on one interface, so the move is made before it is
// broken: the source tree is joined, and the shared tree is used until a packet
// arrives by the new way. The RP's PE cannot see when the other PEs have moved,
// so it goes on sending for the whole delay (RFC 6514 §13.2.1).
type switchover struct {
	until time.Time
	// to is where the source tree arrives, or empty if it does not come to us.
	to Slots
	// cutsLeaves says that other PEs get the source from us, and then will not.
	cutsLeaves bool
}

// SetSwitchDelay sets how long a new switchover may take. With zero, none waits.
func (v *VRF) SetSwitchDelay(d time.Duration) { v.switchDelay = d }

// delaySwitch reports whether a flow that is to leave the shared tree stays on it for now.
func (v *VRF) delaySwitch(f *flow, s switchover, inUse bool) bool {
	if f.switched || !inUse || v.switchDelay == 0 {
		v.setSwitched(f, true)
		return false
	}
	s.until = v.now.Add(v.switchDelay)
	if begun, ok := v.switchovers[f]; ok {
		s.until = begun.until
	}
	v.switchovers[f] = s
	return true
}

func (v *VRF) setSwitched(f *flow, switched bool) {
	f.switched = switched
	delete(v.switchovers, f)
}

// Arrived says that a packet of a flow came on a slot from which it is not accepted.
// flowing says that others have come from where they are.
func (v *VRF) Arrived(key mvpn.Flow, slot Slot, flowing bool) {
	f := v.flows.Get(idOf(key))
	if s := v.switchovers[f]; s.to == slot.set() && s.to != 0 && (!flowing || !s.cutsLeaves) {
		v.setSwitched(f, true)
		v.markDirty(f)
	}
}

// endSwitchovers ends those whose time is up.
func (v *VRF) endSwitchovers(now time.Time) {
	for f, s := range v.switchovers {
		if !now.Before(s.until) {
			v.setSwitched(f, true)
			v.markDirty(f)
		}
	}
}
