package pcep

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

var (
	ip      = netip.MustParseAddr
	compare = cmp.Options{cmpopts.EquateComparable(netip.Addr{}, Domain{}), cmpopts.EquateEmpty(), cmpopts.EquateNaNs()}
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// objects gives the bytes as the RFCs' figures and docs/fspc-conformance.md lay them out.
var objects = []struct {
	body Body
	hex  string
}{
	{Open{Keepalive: 30, DeadTimer: 120, SessionID: 1}, "01100008 201e7801"},
	{
		Open{SegmentRouting: true, Objectives: []Objective{1, 7}, P2MP: true, Features: 7, Domain: AS(65001)},
		"0110003c 20000000 00220010 00000002 00010000 001a0004 00000100 00040004 00010007 00060002 00000000 fff0000c 00000007 0000fde9 ffffffff",
	},
	{RP{ID: 7, Priority: 3, Reoptimise: true, Bidirectional: true, Loose: true, WantObjective: true}, "0210000c 000000bb 00000007"},
	{RP{ID: 7, Fragment: true}, "0210000c 00002000 00000007"},   // bit 18
	{RP{ID: 7, P2MP: true}, "0210000c 00001000 00000007"},       // bit 19
	{RP{ID: 7, Compressed: true}, "0210000c 00000800 00000007"}, // bit 20
	{RP{ID: 7, ExpandKey: true}, "0210000c 00000100 00000007"},  // bit 23
	{
		RP{ID: 1, Step: Step{StepSequential, true, true, 2, time.Second, []Domain{Area(1, 0)}}, Exact: &Exact{1, 2, 3}},
		"0210003c 00000000 00000001 fff10010 01c00002 000003e8 00000001 00000000 fff20018 0000000000000001 0000000000000002 0000000000000003",
	},
	{RP{ID: 1, Stamp: 5}, "02100018 00000000 00000001 fff70008 0000000000000005"},
	{NoPath{Unsatisfied: true, Vector: LeavesUnreachable}, "03100010 00800000 00010004 00000080"},
	{NoPath{ChainBroken: true, Domain: AS(2), Reason: "dead!"}, "03100020 01000000 fff40008 00000002 ffffffff fff50005 6465616421000000"},
	{EndPoints{Source: ip("10.0.0.1"), Leaves: []netip.Addr{ip("10.0.0.2")}}, "0410000c 0a000001 0a000002"},
	{EndPoints{Source: ip("::1"), Leaves: []netip.Addr{ip("::2")}}, "04200024 00000000000000000000000000000001 00000000000000000000000000000002"},
	{EndPoints{LeafKeep, ip("10.0.0.1"), []netip.Addr{ip("10.0.0.2"), ip("10.0.0.3")}}, "04300014 00000004 0a000001 0a000002 0a000003"},
	{EndPoints{LeafAdd, ip("::1"), []netip.Addr{ip("::2")}}, "04400028 00000001 00000000000000000000000000000001 00000000000000000000000000000002"},
	{Bandwidth{true, 1}, "05200008 3f800000"},
	{Metric{MetricTreeTE, true, true, 2}, "0610000c 00000309 40000000"},
	{
		Route{ClassERO, []Hop{AddrHop(ip("10.0.0.1")), {Kind: HopUnnumbered, Addr: ip("10.0.0.1"), ID: 9}, {Kind: HopPathKey, Addr: ip("10.0.0.9"), ID: 258}}},
		"07100020 01080a0000012000 040c00000a00000100000009 400801020a000009",
	},
	{Route{ClassERO, []Hop{{Kind: HopLabel, ID: 16}}}, "0710000c 24080009 00010000"},
	{Route{ClassSERO, []Hop{AddrHop(ip("::1"))}}, "1d100018 0214 00000000000000000000000000000001 8000"},
	{Route{ClassSRRO, []Hop{{Raw: string(unhex("0308000100000010"))}}}, "1e10000c 0308000100000010"},
	{Route{ClassPathKey, []Hop{{Kind: HopPathKey, Addr: ip("::1"), ID: 1}}}, "10100018 41140001 00000000000000000000000000000001"},
	{
		Route{ClassXRO, []Hop{{Kind: HopPrefix, Loose: true, Addr: ip("10.0.0.0"), Bits: 8, Attribute: AttributeNode}, {Kind: HopAS, ID: 70000}, {Kind: HopArea, ID: 1}}},
		"11100020 00000000 81080a0000000801 0508000000011170 0608000000000001",
	},
	{LSPA{1, 2, 3, 4, 5, true, false}, "09100014 00000001 00000002 00000003 04050100"},
	{LSPA{Enforce: true}, "09100014 00000000 00000000 00000000 00000200"},
	{Route{ClassXRO, []Hop{{Kind: HopSRLG, ID: 7}}}, "11100010 00000000 2208000000070002"},
	{
		Open{Stateful: true, StatefulFlags: CanUpdate | CanInitiate, SegmentRouting: true, NoRSVP: true, MaxSIDs: 4},
		"01100024 20000000 00100004 00000005 00220010 00000001 01000000 001a0004 00000004",
	},
	{SRP{ID: 9, Remove: true, Setup: SetupSR}, "21100014 00000001 00000009 001c0004 00000001"},
	{
		LSP{ID: 1, Delegate: true, AdminUp: true, Status: StatusActive, Created: true, Name: "a", ErrorCode: 4, Identifiers: LSPIdentifiers{ip("10.0.0.1"), 2, 3, ip("10.0.0.4"), ip("10.0.0.5"), 0}},
		"2010002c 000010a9 00110001 61000000 00120010 0a000001 00020003 0a000004 0a000005 00140004 00000004",
	},
	{
		LSP{ID: 2, Sync: true, Remove: true, P2MP: true, Fragment: true, Compressed: true, Speaker: "p", Identifiers: LSPIdentifiers{Sender: ip("::1"), ExtendedTunnel: ip("::4"), P2MPID: 5}},
		"2010003c 00002706 00210028 00000000000000000000000000000001 00000000 00000000000000000000000000000004 00000005 00180001 70000000",
	},
	{S2LS{StatusUp}, "29100008 00000001"},
	{ColorObject(7), "22100010 00000009 00010004 00000007"},
	{Association{true, AssociationSRPolicy, 1, ip("10.0.0.1")}, "28100010 00000001 00060001 0a000001"},
	{
		SpecialLinks{ip("10.0.0.1"), true, []SpecialLink{{ip("10.0.0.2"), 1, 2, 3, 4}}},
		"fc100030 00000001 01080a0000012000 01080a0000022000 0000000000000001 0000000000000002 00000003 00000004",
	},
	{Notification{Event: Overloaded, Duration: time.Minute}, "0c100010 00000201 00020004 0000003c"},
	{Notification{Event: TEDChanged, Change: Change{AS(1), 5}}, "0c10001c 0000fc02 fff60010 00000001 ffffffff 0000000000000005"},
	{Error{Code: InconsistentEndPoints}, "0d100008 00001104"},
	{Close{CloseDeadTimer}, "0f100008 00000002"},
	{ShortestPathTree, "15100008 00070000"},
	{Unreachable{ip("10.0.0.2")}, "1c100008 0a000002"},
	{Unreachable{ip("::2")}, "1c200014 00000000000000000000000000000002"},
	{PCE{ip("10.0.0.9")}, "f8100008 0a000009"},
	{PCE{ip("::9")}, "f8200014 00000000000000000000000000000009"},
	{
		CandidateList{{ip("10.0.0.2"), ip("10.0.0.1"), ip("10.0.0.9"), NodeDestination | NodeExit, LinkCost(5), AS(1), []Visit{{AS(2), AS(1)}}, 0}},
		`f9100050 07100014 01080a0000012000 81080a0000022000 f8100008 0a000009
		 fa100030 90000000 fff30024 0000000000050000 00000001ffffffff 00000000 00000002ffffffff 00000001ffffffff`,
	},
	{
		SegmentList{{ip("10.0.0.1"), ip("10.0.0.2"), AddrHop(ip("10.9.0.2")), AS(1), AS(2), 1, 2, 3, 4, true, true, 16}},
		`fb10004c 01080a0000012000 01080a0900022000 01080a0000022000 00000001ffffffff
		 0000000000000001 0000000000000002 0000000000000003 00040003 00000010 00000002ffffffff`,
	},
	{
		Forest{AS(1), []Branch{
			{Segment{ip("10.0.0.2"), ip("10.0.0.3"), AddrHop(ip("10.9.0.3")), AS(1), AS(2), 5, 2, 3, 1, true, true, 16}, 1},
			{Segment{ip("10.0.0.1"), ip("10.0.0.2"), AddrHop(ip("10.9.0.2")), AS(1), Domain{}, 4, 6, 7, 1, false, false, 0}, NoParent},
		}},
		`fd10006c 00000001ffffffff
		 00013007 0000000000000005 00000002 00000003 00000010 01080a0000032000 01080a0900032000 00000002ffffffff
		 ffff3000 0000000000000004 00000006 00000007 00000000 01080a0000022000 01080a0900022000 01080a0000012000`,
	},
}

func decodeAll(s Objects) ([]Body, error) {
	var bodies []Body
	for o := range s.All() {
		b, err := o.Decode()
		if err != nil {
			return nil, err
		}
		bodies = append(bodies, b)
	}
	return bodies, s.Check()
}

func TestObjectsInBothDirections(t *testing.T) {
	for _, o := range objects {
		if got := Objects(nil).Append(o.body); !bytes.Equal(got, unhex(o.hex)) {
			t.Errorf("%+v:\n got %x\nwant %x", o.body, got, unhex(o.hex))
		}
		got, err := decodeAll(unhex(o.hex))
		if diff := cmp.Diff([]Body{o.body}, got, compare); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", o.hex, err, diff)
		}
	}
}

func TestAppendFiltered(t *testing.T) {
	for _, addrs := range [][]netip.Addr{{ip("10.0.0.1"), ip("10.0.0.2"), ip("10.0.0.3")}, {ip("::1"), ip("::2"), ip("::3")}} {
		request := func(first, second []netip.Addr) Objects {
			return Objects(nil).AppendMandatory(EndPoints{LeafAdd, addrs[0], first}).Append(EndPoints{LeafAdd, addrs[0], second}).
				Append(EndPoints{PointToPoint, addrs[0], addrs[1:2]}).AppendMandatory(Metric{Type: MetricTE})
		}
		got := Objects(nil).AppendFiltered(request(addrs, addrs[:2]), func(leaf netip.Addr) bool { return leaf == addrs[2] })
		if want := request(addrs[2:], nil); !bytes.Equal(got, want) {
			t.Errorf("\n got %x\nwant %x", got, want)
		}
	}
}

// The largest forest fits in a message, and only the paths that are wanted come out of it.
func TestForestPaths(t *testing.T) {
	f, entry := Forest{Domain: AS(1)}, ip("2001:db8::")
	for i, to := 0, entry.Next(); i < MaxBranches; i, to = i+1, to.Next() {
		f.Branches = append(f.Branches, Branch{Segment{From: entry, To: to, Link: AddrHop(to), Domain: AS(1), Enters: AS(2), Hops: 1}, NoParent})
	}
	if _, _, err := (Unit{RP: RP{Step: Step{Kind: StepRound}, Stamp: 1}, Objects: Objects(nil).Append(f)}).AppendFragments(nil, MsgReply, MaxMessageLen); err != nil {
		t.Error(err)
	}
	b := f.Branches
	b[3].From, b[3].Parent, b[5].From, b[5].Parent = b[9].To, 9, b[9].To, 9
	got, entries, err := Objects(nil).Append(f).ForestPaths(nil, nil, func(a netip.Addr) bool { return a == b[3].To || a == b[5].To })
	if err != nil || !slices.Equal(got, []Segment{b[3].Segment, b[9].Segment, b[5].Segment}) || !slices.Equal(entries, []netip.Addr{entry}) {
		t.Errorf("%v from %v, %v", got, entries, err)
	}
	f.Branches = append(f.Branches, b[0])
	if _, _, err := Objects(nil).Append(f).ForestPaths(nil, nil, netip.Addr.IsValid); !errors.Is(err, ErrMalformed) {
		t.Errorf("with a branch too many: %v", err)
	}
}

// These were captured from FRR 8.4.4's pathd.
const (
	pathdOpen    = "2001002801100024201e78000010000400000001002200100000000101000000001a000400000004"
	pathdRequest = "2003004c021200140000008000000001001c0004000000010412000c0a0100010a020002" +
		"091200140000000800000000000000000404000005120008497424000610000c0000000241200000"
)

func TestMessagesOfPathd(t *testing.T) {
	for text, want := range map[string][]Body{
		pathdOpen: {Open{Keepalive: 30, DeadTimer: 120, Stateful: true, StatefulFlags: CanUpdate, SegmentRouting: true, NoRSVP: true, MaxSIDs: 4}},
		pathdRequest: {
			RP{ID: 1, WantObjective: true, Setup: SetupSR}, EndPoints{Source: ip("10.1.0.1"), Leaves: []netip.Addr{ip("10.2.0.2")}},
			LSPA{ExcludeAny: 8, SetupPriority: 4, HoldingPriority: 4}, Bandwidth{BytesPerSecond: 1e6}, Metric{Type: MetricTE, Value: 10},
		},
	} {
		m, err := Parse(unhex(text))
		got, bad := decodeAll(m.Objects)
		if diff := cmp.Diff(want, got, compare); err != nil || bad != nil || diff != "" {
			t.Errorf("%v, %v\n%s", err, bad, diff)
		}
	}
}

func TestBadInput(t *testing.T) {
	for name, text := range map[string]string{
		"no header": "2002", "version 2": "40020004", "length under 4": "20020000", "length past the end": "20020008",
		"object of length 0": "20030008 02100000", "object not a multiple of 4": "2003000a 02100006 0000", "object past the end": "20030008 0210000c",
	} {
		if _, err := Parse(unhex(text)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
	for name, text := range map[string]string{
		"short RP": "02100008 00000000", "TLV past the end": "02100010 00000000 00000001 001c0008", "short TLV": "02100010 00000000 00000001 fff10000",
		"three P2P end points": "04100010 0a000001 0a000002 0a000003", "half an IPv6 address": "1c20000c 0000000000000000",
		"subobject of length 0": "07100008 01000000", "prefix of 33 bits": "0710000c 01080a0000012100", "long IPv4 subobject": "07100010 010c0a000001200000000000",
		"candidate with no flags": "f9100010 0710000c 01080a0000012000", "flags with no node": "f910000c fa100008 00000000", "list in a list": "f9100008 f9100004",
		"cut segment": "fb10001c 01080a0000012000 01080a0900022000 01080a0000022000", "IPv6 PCE of 4 bytes": "f8200008 0a000009",
	} {
		if _, err := decodeAll(unhex(text)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
	for text, want := range map[string]Code{
		"63100004": UnknownObjectClass, "05300008 00000000": UnknownObjectType, "0a100004": UnsupportedObjectClass,
		"04300010 00000005 0a000001 0a000002": InconsistentEndPoints,
	} {
		_, err := decodeAll(unhex(text))
		if e, _ := errors.AsType[Error](err); e.Code != want {
			t.Errorf("%s: %v, want %v", text, err, want)
		}
	}
}

// RFC 8408 §3 and RFC 8664 §5.1. Each case is the TLVs of an Open, and the MSD or the error.
func TestSetupTypesOfAnOpen(t *testing.T) {
	const msd4 = "00220010 00000001 01000000 001a0004 00000004"
	for tlvs, want := range map[string]string{
		msd4: "SR true, MSD 4",
		"00220018 00000001 01000000 fff00004 00000000 001a0004 00000004": "SR true, MSD 4",
		"00220010 00000001 01000000 001a0004 00000109":                   "SR true, MSD 0",
		"00220018 00000002 01010000 001a0004 00000004 001a0004 00000009": "SR true, MSD 4",
		msd4 + "00220005 00000001 03000000":                              "SR true, MSD 4",
		"001a0004 00000009" + msd4:                                       "SR true, MSD 4",
		"001a0004 00000009":                                              "SR true, MSD 9",
		"00220010 00000001 00000000 001a0004 00000000":                   "SR false, MSD 0",
		"fff00004 00000001":                                              "SR false, MSD 0",
		"00220005 00000001 01000000":                                     "10/12",
		"00220010 00000001 01000000 001a0004 00000000":                   "10/21",
		"00220004 00000000":                                              "10/11",
		"00220000":                                                       "10/11",
		"00220005 00000002 00000000":                                     "10/11",
		"0022000c 00000001 01000000 001a0004":                            "10/11",
		"00220005 00000001 03000000":                                     "21/2",
	} {
		body, err := Object{Class: ClassOpen, Type: 1, Data: unhex("20000000" + tlvs)}.Decode()
		open, _ := body.(Open)
		got := fmt.Sprintf("SR %v, MSD %d", open.SegmentRouting, open.MaxSIDs)
		if err != nil {
			e, _ := errors.AsType[Error](err)
			got = fmt.Sprintf("%d/%d", e.Code>>8, e.Code&0xff)
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", tlvs, got, want)
		}
	}
}

// RFC 8408 §4.
func TestOnlyTheFirstSetupTypeCounts(t *testing.T) {
	const two = "00000000 00000001 001c0004 00000001 001c0004 00000003"
	got, err := decodeAll(unhex("0210001c" + two + "2110001c" + two))
	if diff := cmp.Diff([]Body{RP{ID: 1, Setup: SetupSR}, SRP{ID: 1, Setup: SetupSR}}, got, compare); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestLSPUnits(t *testing.T) {
	ero := Objects(nil).Append(Route{Class: ClassERO})
	m := NewMessage(MsgReport, Route{Class: ClassERO}, SRP{ID: 1}, LSP{ID: 1}, Route{Class: ClassERO}, LSP{ID: 2}, LSP{ID: 3}, SRP{ID: 4}, SRP{ID: 5}, Route{Class: ClassERO}, LSP{ID: 6})
	want := []LSPUnit{
		{NoLSP: true, Objects: ero}, {SRP: SRP{ID: 1}, LSP: LSP{ID: 1}, Objects: ero}, {LSP: LSP{ID: 2}}, {LSP: LSP{ID: 3}},
		{SRP: SRP{ID: 4}, NoLSP: true}, {SRP: SRP{ID: 5}, NoLSP: true, Objects: ero}, {LSP: LSP{ID: 6}},
	}
	got, err := m.LSPUnits()
	if diff := cmp.Diff(want, got, compare); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestAReasonIsSafeToPrint(t *testing.T) {
	got, err := decodeAll(Objects(nil).Append(Object{Class: ClassError, Type: 1, Data: unhex("00000500 fff50004 611bff62")}))
	if err != nil || got[0].(Error).Reason != "ab" {
		t.Errorf("%+v, %v", got, err)
	}
}

// 3,000 candidates are more than a message holds. They come back whole from fragments of any size.
func TestFragments(t *testing.T) {
	var list []Candidate
	for i, a := 0, ip("10.0.0.1"); i < 3000; i, a = i+1, a.Next() {
		list = append(list, Candidate{Node: a.Next(), Previous: a, Cost: Cost(i), Flags: bit(i < 1000, NodeOnTree)})
	}
	u := Unit{RP{ID: 9, P2MP: true}, false, Objects(nil).AppendCandidates(list)}
	for _, limit := range []int{1, 500, MaxMessageLen} {
		b, count, err := u.AppendFragments(nil, MsgRequest, limit)
		if err != nil || count < 3 {
			t.Fatalf("limit %d: %d fragments, %v", limit, count, err)
		}
		var joined Objects
		for ; count > 0; count-- {
			n, _ := MessageLen(b)
			m, err := Parse(b[:n])
			_, units, bad := m.Units()
			if err != nil || bad != nil || len(units) != 1 || units[0].Optional || units[0].RP.ID != 9 || units[0].RP.Fragment != (count > 1) {
				t.Fatalf("limit %d, %d from the end: %+v, %v, %v", limit, count, units, err, bad)
			}
			if n > limit && len(slices.Collect(units[0].Objects.All())) > 1 {
				t.Fatalf("a fragment of %d bytes, over the limit of %d", n, limit)
			}
			joined, b = append(joined, units[0].Objects...), b[n:]
		}
		if got, err := joined.Candidates(nil); err != nil || len(b) > 0 || !bytes.Equal(joined, u.Objects) || len(got) != len(list) || !cmp.Equal(got[2999], list[2999], compare) {
			t.Errorf("limit %d: %v, %d bytes left", limit, err, len(b))
		}
	}
}

func TestWhatCannotFitIsRefused(t *testing.T) {
	for _, hops := range []int{8190, 9000} { // too long beside an RP, and for its own length field
		u := Unit{Objects: Objects(nil).Append(Route{ClassERO, slices.Repeat([]Hop{AddrHop(ip("10.0.0.1"))}, hops)})}
		if _, _, err := u.AppendFragments(nil, MsgReply, MaxMessageLen); !errors.Is(err, ErrTooLong) {
			t.Errorf("%d hops: %v", hops, err)
		}
	}
}

func TestText(t *testing.T) {
	for text, want := range map[string]string{
		"as65001": "as65001", "area1": "area0.0.0.1", "area0.0.0.0": "area0.0.0.0", "as1-area256": "as1-area0.0.1.0",
		"": "", "as0": "", "65001": "", "as1-": "", "as4294967296": "", "area255.255.255.255": "", "area::1": "",
	} {
		if d, err := ParseDomain(text); (err != nil) != (want == "") || err == nil && d.String() != want {
			t.Errorf("%q: %v, %v", text, d, err)
		}
	}
	for _, text := range []string{"10.0.0.1", "2001:db8::/32", "10.0.0.1#7", "as1", "area0.0.0.1", "key9@::1"} {
		if h, err := ParseHop(text); err != nil || h.String() != text {
			t.Errorf("%q: %v, %v", text, h, err)
		}
	}
	for _, text := range []string{"", "::1#7", "key65536@::1", "fe80::1%eth0", "as1-area1"} {
		if h, err := ParseHop(text); err == nil {
			t.Errorf("%q: %v", text, h)
		}
	}
}

func TestCost(t *testing.T) {
	sum := LinkCost(1 << 24).Add(LinkCost(1)).Add(LinkCost(0))
	if sum.Metric() != 1<<24+1 || sum > CostLimit(1<<24+1) || sum <= CostLimit(1<<24) || LinkCost(0) == 0 {
		t.Errorf("sum %#x", sum)
	}
	if Infinite.Add(1) != Infinite || sum.Add(Infinite) != Infinite || CostLimit(1<<60) != Infinite {
		t.Error("a cost wraps around")
	}
}

// No input makes the decoder panic, and what it decodes means the same once encoded again.
func FuzzDecode(f *testing.F) {
	f.Add(unhex(pathdOpen))
	f.Add(unhex(pathdRequest))
	for _, o := range objects {
		b, _ := Message{MsgReply, unhex(o.hex)}.AppendBinary(nil)
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if len(b) >= HeaderLen && len(b) < 8192 { // or few mutations would get past the header
			b = append(appendHeader(nil, MessageType(b[1]), len(b)), b[HeaderLen:]...)
		}
		m, err := Parse(b)
		if err != nil {
			return
		}
		_, _, _ = m.Units()
		_, _ = m.LSPUnits()
		if err := m.Objects.WithoutPrivateTLVs().Check(); err != nil {
			t.Fatal(err)
		}
		_, _ = m.Objects.Candidates(nil)
		_, _ = m.Objects.Segments(nil)
		_, _, _ = m.Objects.ForestPaths(nil, nil, netip.Addr.Is4)
		if all := Objects(nil).AppendFiltered(m.Objects, netip.Addr.IsValid); !bytes.Equal(all, m.Objects) {
			t.Fatalf("a filter that keeps every leaf gives %x", all)
		}
		for o := range m.Objects.All() {
			body, err := o.Decode()
			if err != nil {
				continue
			}
			again, err := decodeAll(Objects(nil).Append(body))
			if diff := cmp.Diff([]Body{body}, again, compare); err != nil || diff != "" {
				t.Fatalf("%v\n%s", err, diff)
			}
		}
	})
}

// What is read as a domain or a hop is written as text, and on the wire, that reads the same.
func FuzzText(f *testing.F) {
	for _, text := range []string{"as1-area256", "10.0.0.1", "2001:db8::/32", "10.0.0.1#7", "area0.0.0.1", "key9@::1"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := ParseDomain(text); err == nil {
			if again, _ := ParseDomain(d.String()); again != d || decodeDomain(d.appendTo(nil)) != d {
				t.Errorf("%q is %v, and then %v", text, d, again)
			}
		}
		if h, err := ParseHop(text); err == nil {
			again, _ := ParseHop(h.String())
			if received, _, _ := cutHop(h.appendTo(nil)); again != h || received != h {
				t.Errorf("%q is %v, and then %v and %v", text, h, again, received)
			}
		}
	})
}
