package pim_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/wire/pim"
)

// Parse needs the sender's address, because the IPv6 checksum covers it.
func ExampleParse() {
	router := netip.MustParseAddr("fe80::1")
	packet := pim.Marshal(&pim.Hello{Holdtime: 105 * time.Second, DRPriority: 1, GenerationID: 7}, router)

	message, err := pim.Parse(packet, router)
	fmt.Printf("%+v %v\n", message, err)
	_, err = pim.Parse(packet, netip.MustParseAddr("fe80::2"))
	fmt.Println(err)
	// Output:
	// &{Holdtime:1m45s DRPriority:1 GenerationID:7 Addresses:[]} <nil>
	// malformed PIM message: wrong checksum
}

// Pack spreads 200 joins over messages that fit in an Ethernet frame.
func ExamplePack() {
	group := pim.Group{Address: netip.MustParseAddr("232.1.1.1")}
	for host := range byte(200) {
		group.Joins = append(group.Joins, pim.Entry{Tree: pim.SourceTree, Address: netip.AddrFrom4([4]byte{10, 1, 0, host + 1})})
	}
	self, upstream := netip.MustParseAddr("172.16.1.1"), netip.MustParseAddr("172.16.1.2")
	for _, message := range pim.Pack(upstream, 210*time.Second, []pim.Group{group}, 1480) {
		fmt.Println(len(message.Groups[0].Joins), "joins in", len(pim.Marshal(message, self)), "bytes")
	}
	// Output:
	// 181 joins in 1474 bytes
	// 19 joins in 178 bytes
}
