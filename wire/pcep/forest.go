package pcep

import "net/netip"

// Forest is a private object: a domain's shortest paths from its entries, link by link. It
// comes with the answer to a round, and saves asking the domain for its segments.
type Forest struct {
	Domain   Domain
	Branches []Branch
}

// Branch is one link of a Forest. Its segment has the forest's Domain, one hop, and metrics of 32 bits.
type Branch struct {
	Segment
	// Parent is the index of the branch that ends at From, or NoParent at an entry.
	Parent uint16
}

const (
	// NoParent is the Parent of a branch that starts at an entry.
	NoParent = 0xffff
	// MaxBranches is how many branches a Forest may have. So many fit in a message.
	MaxBranches = 700

	branchFixedLen                      = 24
	branchOld, branchKept, branchEnters = 1, 2, 4
)

func (Forest) kind() (Class, uint8) { return ClassForest, 1 }

func (f Forest) appendTo(b []byte) []byte {
	b = f.Domain.appendTo(b)
	for i := range f.Branches {
		s, start := &f.Branches[i], len(b)
		enters := s.Enters != Domain{}
		b = append(be.AppendUint16(b, s.Parent), 0, bit[uint8](s.Old, branchOld)|bit[uint8](s.Kept, branchKept)|bit[uint8](enters, branchEnters))
		b = be.AppendUint64(b, uint64(s.Cost))
		b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, uint32(s.TE)), uint32(s.IGP)), s.SID)
		b = s.Link.appendTo(appendAddrHop(b, s.To, false))
		if s.Parent == NoParent {
			b = appendAddrHop(b, s.From, false)
		}
		if enters {
			b = s.Enters.appendTo(b)
		}
		b[start+2] = byte(len(b) - start)
	}
	return b
}

// forestIndex finds the branches of an encoded Forest.
type forestIndex struct {
	data  []byte
	count int
	at    [MaxBranches]uint16
}

func (x *forestIndex) read(o Object) error {
	if o.Type != 1 || len(o.Data) < domainLen {
		return malformed("a forest of type %d and %d bytes", o.Type, len(o.Data))
	}
	x.data = o.Data
	for at := domainLen; at < len(x.data); at += int(x.data[at+2]) {
		rest := x.data[at:]
		if x.count == MaxBranches || len(rest) < branchFixedLen || rest[2] < branchFixedLen || int(rest[2]) > len(rest) {
			return malformed("branch %d", x.count)
		}
		x.at[x.count] = uint16(at)
		x.count++
	}
	return nil
}

func (x *forestIndex) bytes(i int) []byte {
	d := x.data[x.at[i]:]
	return d[:d[2]]
}

func (x *forestIndex) end(i int) (netip.Addr, []byte, error) {
	return cutAddrHop(x.bytes(i)[branchFixedLen:])
}

func (x *forestIndex) branch(i int) (b Branch, err error) {
	d := x.bytes(i)
	b.Parent, b.Old, b.Kept, b.Cost = be.Uint16(d), d[3]&branchOld != 0, d[3]&branchKept != 0, Cost(be.Uint64(d[4:]))
	b.TE, b.IGP, b.SID = uint64(be.Uint32(d[12:])), uint64(be.Uint32(d[16:])), be.Uint32(d[20:])
	b.Domain, b.Hops = decodeDomain(x.data), 1
	enters := d[3]&branchEnters != 0
	if b.To, d, err = x.end(i); err != nil {
		return b, err
	}
	if b.Link, d, err = cutHop(d); err != nil {
		return b, err
	}
	switch {
	case b.Parent == NoParent:
		b.From, d, err = cutAddrHop(d)
	case int(b.Parent) < x.count:
		b.From, _, err = x.end(int(b.Parent))
	default:
		err = malformed("branch %d follows branch %d of %d", i, b.Parent, x.count)
	}
	switch {
	case err != nil || !enters:
	case len(d) < domainLen:
		err = malformed("branch %d is cut short", i)
	default:
		b.Enters = decodeDomain(d)
	}
	return b, err
}

func decodeForest(o Object) (Body, error) {
	var x forestIndex
	err := x.read(o)
	f := Forest{decodeDomain(o.Data), make([]Branch, x.count)}
	for i := 0; i < x.count && err == nil; i++ {
		f.Branches[i], err = x.branch(i)
	}
	return f, err
}

// ForestPaths appends to dst the segments of the paths to the wanted routers, each once, from the
// Forest among the objects, if there is one. It decodes no other branch. ForestPaths also returns
// the entries at which those paths start, appended to entries.
func (s Objects) ForestPaths(dst []Segment, entries []netip.Addr, wanted func(netip.Addr) bool) ([]Segment, []netip.Addr, error) {
	var x forestIndex
	for o := range s.All() {
		if o.Class == ClassForest {
			if err := x.read(o); err != nil {
				return nil, nil, err
			}
			break
		}
	}
	var taken [MaxBranches]bool
	for i := range x.count {
		end, _, err := x.end(i)
		if err != nil {
			return nil, nil, err
		}
		if !wanted(end) {
			continue
		}
		for at := i; at != NoParent && !taken[at]; {
			b, err := x.branch(at)
			if err != nil {
				return nil, nil, err
			}
			if b.Parent == NoParent {
				entries = append(entries, b.From)
			}
			taken[at], dst, at = true, append(dst, b.Segment), int(b.Parent)
		}
	}
	return dst, entries, nil
}
