package query

import (
	"errors"
	"math"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/wire/pcep"
)

// A link meets a float32 request exactly when its own rate, as a float32, does.
func TestLeastBits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		bytes := float32(rapid.Uint64Range(1, 1<<50).Draw(t, "bits")) / 8
		if least := leastBits(bytes); float32(least)/8 < bytes || float32(least-1)/8 >= bytes {
			t.Errorf("%v bytes: %d bits", bytes, least)
		}
	})
	if leastBits(0) != 0 || leastBits(math.MaxFloat32) != math.MaxUint64 {
		t.Error("the ends of the range")
	}
}

// Leaves are counted as they are read, so that a request for millions is refused after the first few.
func TestLimitsOfARequest(t *testing.T) {
	a := netip.MustParseAddr("10.0.0.1")
	sized := func(leaves int) pcep.Unit {
		r := Request{Problem: Problem{Source: a, P2MP: true, Leaves: slices.Repeat([]netip.Addr{a}, leaves)}}
		return r.Unit()
	}
	code := func(err error) pcep.Code {
		e, _ := errors.AsType[pcep.Error](err)
		return e.Code
	}
	if _, err := Parse(sized(10), 10); err != nil {
		t.Error(err)
	}
	huge := sized(MaxLeaves + 1)
	if _, err := ParseStep(huge); code(err) != pcep.P2MPOutOfMemory {
		t.Errorf("a step: %v", err)
	}
	huge.Objects = huge.Objects.Append(pcep.Object{Class: pcep.ClassMetric, Type: 1}) // malformed, but never reached
	if _, err := Parse(huge, 10); code(err) != pcep.P2MPOutOfMemory {
		t.Errorf("a request: %v", err)
	}
}

// No client's request makes the parser panic, or fail with an error that PCEP cannot carry.
func FuzzRequest(f *testing.F) {
	a := netip.MustParseAddr("10.0.0.1")
	hops := []pcep.Hop{pcep.AddrHop(a), pcep.AddrHop(a.Next())}
	r := Request{Problem: Problem{Source: a, P2MP: true}, Avoid: hops, Groups: []Group{
		{Type: pcep.LeafKeep, Leaves: []netip.Addr{a.Next()}, Routes: []pcep.Route{{Class: pcep.ClassRRO, Hops: hops}, {Class: pcep.ClassSRRO, Hops: hops[1:]}}},
	}}
	r.Bandwidth, r.Priority = 1, 1
	f.Add(true, true, []byte(r.Unit().Objects))
	f.Add(false, false, []byte((&Request{Problem: Problem{Source: a, Leaves: []netip.Addr{a}}}).Unit().Objects))
	f.Fuzz(func(t *testing.T, p2mp, reoptimise bool, objects []byte) {
		rp := pcep.RP{P2MP: p2mp, Compressed: true, Reoptimise: reoptimise}
		r, err := Parse(pcep.Unit{RP: rp, Objects: objects}, MaxLeaves)
		if _, ok := errors.AsType[pcep.Error](err); ok || errors.Is(err, pcep.ErrMalformed) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		tree, err := NewTree(r.Source, r.Leaves, nil)
		if err != nil || r.Reply(rp, tree, true).Objects.Check() != nil {
			t.Fatal(err)
		}
		if again, err := ParseStep(r.Problem.Unit(pcep.Step{Kind: pcep.StepRound}, r.Leaves, nil)); err != nil || again.Metric != r.Metric || again.Limit != r.Limit || again.Bandwidth != r.Bandwidth {
			t.Fatalf("%+v became %+v: %v", r.Problem, again, err)
		}
	})
}

// No client's report makes the parser panic, or fail with an error that PCEP cannot carry. Its attributes can be sent back.
func FuzzReport(f *testing.F) {
	a := netip.MustParseAddr("10.0.0.1")
	hops := []pcep.Hop{pcep.AddrHop(a), pcep.AddrHop(a.Next())}
	f.Add(false, true, []byte(pcep.Objects{}.Append(pcep.Route{Class: pcep.ClassERO, Hops: []pcep.Hop{{Kind: pcep.HopLabel, ID: 16}}}).Append(pcep.Metric{Bound: true})))
	f.Add(true, false, []byte(pcep.Objects{}.Append(pcep.Route{Class: pcep.ClassERO, Hops: hops}).Append(pcep.Route{Class: pcep.ClassRRO, Hops: hops})))
	f.Fuzz(func(t *testing.T, p2mp, sr bool, objects []byte) {
		u := pcep.LSPUnit{LSP: pcep.LSP{P2MP: p2mp}, Objects: objects}
		if u.LSP.Identifiers.Sender, u.LSP.Identifiers.Endpoint = a, a.Next(); sr {
			u.SRP.Setup = pcep.SetupSR
		}
		r, err := ParseReport(u)
		if _, ok := errors.AsType[pcep.Error](err); ok || errors.Is(err, pcep.ErrMalformed) {
			return
		}
		if err != nil || r.Attributes.Check() != nil {
			t.Fatal(err)
		}
		if _, err := r.Request.Replacing(r.Routes, 1, p2mp); err != nil && !errors.As(err, new(pcep.Error)) {
			t.Fatal(err)
		}
	})
}

// A reply that is accepted is a tree: each segment hangs on the source or on an earlier one.
func FuzzReply(f *testing.F) {
	a := netip.MustParseAddr("10.0.0.1")
	r := Request{Problem: Problem{Source: a, Leaves: []netip.Addr{a.Next().Next(), a.Prev()}, P2MP: true}}
	r.Groups = []Group{{Type: pcep.LeafAdd, Leaves: r.Leaves}}
	segment := func(from netip.Addr) pcep.Segment {
		return pcep.Segment{From: from, To: from.Next(), Link: pcep.AddrHop(from), Domain: pcep.AS(1)}
	}
	tree, _ := NewTree(a, r.Leaves, []pcep.Segment{segment(a), segment(a.Next())})
	failure, _ := Failure(pcep.RP{}, &DomainError{pcep.AS(2), errors.New("down")})
	f.Add([]byte(r.Reply(pcep.RP{Compressed: true}, tree, true).Objects))
	f.Add([]byte(failure.Objects))
	f.Fuzz(func(t *testing.T, objects []byte) {
		tree, err := r.ParseReply(pcep.Unit{Objects: objects})
		if err != nil {
			return
		}
		reached := map[netip.Addr]bool{a: true}
		for _, s := range tree.Segments {
			if !reached[s.From] || reached[s.To] {
				t.Fatalf("%+v", tree.Segments)
			}
			reached[s.To] = true
		}
	})
}
