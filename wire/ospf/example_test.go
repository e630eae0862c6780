package ospf_test

import (
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// A restarting router announces a grace period in a Link State Update, and its neighbour decodes it.
func Example() {
	router := ospf.IDFromAddr(netip.MustParseAddr("10.0.0.1"))
	lsa := ospf.NewLSA(
		ospf.Header{Key: ospf.GraceKey(router), Options: ospf.OptionOpaque, Sequence: ospf.InitialSequence},
		ospf.Grace{Period: 2 * time.Minute, Reason: ospf.ReasonSoftwareUpgrade}.Body(),
	)
	payload, err := ospf.Packet{Type: ospf.PacketUpdate, RouterID: router, Body: ospf.UpdateBody(lsa)}.Marshal(nil)
	if err != nil {
		log.Fatal(err)
	}

	packet, err := ospf.ParsePacket(payload)
	if err != nil {
		log.Fatal(err)
	}
	lsas, err := ospf.ParseUpdate(packet.Body)
	if err != nil {
		log.Fatal(err)
	}
	grace, err := ospf.ParseGrace(lsas[0].Body)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(lsas[0].Key)
	fmt.Println(grace.Period, grace.Reason)
	// Output:
	// type-9 LSA 3.0.0.0 from 10.0.0.1
	// 2m0s software-upgrade
}

func ExampleHeader_Compare() {
	installed := ospf.Header{Sequence: ospf.InitialSequence, Age: 100}
	flushed := installed.Aged(ospf.MaxAge)
	next := ospf.Header{Sequence: installed.Sequence + 1}
	fmt.Println("the flush is more recent:", flushed.Compare(installed) > 0)
	fmt.Println("the next instance is more recent still:", next.Compare(flushed) > 0)
	// Output:
	// the flush is more recent: true
	// the next instance is more recent still: true
}
