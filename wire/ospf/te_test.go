package ospf

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"testing"
)

// These bodies were captured from FRR 8.4.4.
const (
	frrTE = "000100040a0100020002005c0001000101000000000200040a01000100030004ac10010200040004ac100101000500040000000a" +
		"000600044e9502f9000700044e9502f9000800204e9502f94d2817c84d2817c84d2817c84d2817c84d2817c84d2817c84d2817c8"
	frrInterAS = "0002005c000100010100000000030004ac100201000500040000000a000600044e9502f9000700044e9502f9" +
		"000800204e9502f94d2817c84d2817c84d2817c84d2817c84d2817c84d2817c84d2817c8001600040a020001001500040000fdea"
	frrExtendedLink = "0001002c010000000a010001ac10010200020007e00000000007d00000020007600000000007d10080000004ac100101"
)

func teBody(s string) []byte {
	b, _ := hex.DecodeString(s)
	return b
}

func TestParseTE(t *testing.T) {
	ip := netip.MustParseAddr
	const unset = 176258176
	unreserved := [8]float32{1.25e9, unset, unset, unset, unset, unset, unset, unset}
	for body, want := range map[string]TE{
		frrTE: {ip("10.1.0.2"), []TELink{{
			Type: LinkPointToPoint, ID: 0x0a010001, Local: []netip.Addr{ip("172.16.1.2")}, Remote: []netip.Addr{ip("172.16.1.1")},
			Metric: 10, HasMetric: true, Unreserved: unreserved,
		}}},
		frrInterAS: {Links: []TELink{{
			Type: LinkPointToPoint, Local: []netip.Addr{ip("172.16.2.1")}, Metric: 10, HasMetric: true, Unreserved: unreserved,
			RemoteAS: 65002, RemoteASBR: ip("10.2.0.1"),
		}}},
		// Reservable 2 before maximum 1, groups, identifiers, an unknown sub-TLV and an IPv6 ASBR.
		"00020040" + "0007000440000000" + "000600043f800000" + "0009000400000005" + "000b00080000000100000002" + "0063000100000000" +
			"0018001020010db8000000000000000000000001": {Links: []TELink{{
			Unreserved: [8]float32{2, 2, 2, 2, 2, 2, 2, 2}, Groups: 5, LocalID: 1, RemoteID: 2, RemoteASBR: ip("2001:db8::1"),
		}}},
	} {
		if got, err := ParseTE(teBody(body)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", body, err, got, want)
		}
	}
	for name, body := range map[string]string{
		"cut short": frrTE[:100], "short address": "000100020a010000", "short metric": "000200080005000200010000",
		"bandwidth NaN": "00020008000600047fc00000", "negative bandwidth": "0002000800060004bf800000",
	} {
		if _, err := ParseTE(teBody(body)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestParseAdjacencySIDs(t *testing.T) {
	for body, want := range map[string][]AdjacencySID{
		frrExtendedLink: {{0x0a010001, 0xac100102, 0, 2000, true}, {0x0a010001, 0xac100102, 0, 2001, false}},
		// A LAN label, then an index.
		"00010028020000000000000100000002" + "0003000b600000000a00000900001000" + "000200080000000000000001": {{1, 2, 0x0a000009, 16, false}},
	} {
		if got, err := ParseAdjacencySIDs(teBody(body)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", body, got, err)
		}
	}
}

const (
	// Two ranges, and then a local block.
	routerInformation = "0009000c0003e80000010003003e8000" + "0009000c0000640000010003007d0000" + "000e000c000064000001000300138800"
	// A node SID, one of algorithm 1, and then a prefix that is no node's.
	extendedPrefix = "00010020012000400a000001" + "000200080000000000000007" + "000200080000000100000008" + "00010014012000000a000002" + "000200080000000000000009"
)

func TestParseNodeSIDs(t *testing.T) {
	if got, err := ParseSRGB(teBody(routerInformation)); err != nil || !reflect.DeepEqual(got, []LabelRange{{16000, 1000}, {32000, 100}}) {
		t.Error(got, err)
	}
	if _, err := ParseSRGB(teBody("000900040003e800")); !errors.Is(err, ErrMalformed) {
		t.Errorf("a range with no label: %v", err)
	}
	if got, err := ParseNodeSIDs(teBody(extendedPrefix)); err != nil || !reflect.DeepEqual(got, []NodeSID{{netip.MustParseAddr("10.0.0.1"), 7}}) {
		t.Error(got, err)
	}
}

func FuzzTE(f *testing.F) {
	for _, body := range []string{frrTE, frrInterAS, frrExtendedLink, routerInformation, extendedPrefix} {
		f.Add(teBody(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_, teErr := ParseTE(body)
		_, sidErr := ParseAdjacencySIDs(body)
		_, srgbErr := ParseSRGB(body)
		_, nodeErr := ParseNodeSIDs(body)
		for _, err := range []error{teErr, sidErr, srgbErr, nodeErr} {
			if err != nil && !errors.Is(err, ErrMalformed) {
				t.Error(err)
			}
		}
	})
}
