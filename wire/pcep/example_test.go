package pcep_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/pillion-net/pillion/wire/pcep"
)

// A client asks for a tree to two leaves, and the PCE reads the request.
func Example() {
	objects := pcep.Objects(nil).
		AppendMandatory(pcep.RP{ID: 7, P2MP: true}).
		AppendMandatory(pcep.EndPoints{
			Type:   pcep.LeafAdd,
			Source: netip.MustParseAddr("10.1.0.1"),
			Leaves: []netip.Addr{netip.MustParseAddr("10.2.0.2"), netip.MustParseAddr("10.3.0.2")},
		})
	wire, err := pcep.Message{Type: pcep.MsgRequest, Objects: objects}.AppendBinary(nil)
	if err != nil {
		log.Fatal(err)
	}

	m, err := pcep.Parse(wire)
	if err != nil {
		log.Fatal(err)
	}
	_, requests, err := m.Units()
	if err != nil {
		log.Fatal(err)
	}
	ends, err := pcep.Find[pcep.EndPoints](requests[0].Objects)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(m.Type, requests[0].RP.ID, "from", ends[0].Source, "to", ends[0].Leaves)
	// Output: PCReq 7 from 10.1.0.1 to [10.2.0.2 10.3.0.2]
}

func ExampleNewMessage() {
	wire, err := pcep.NewMessage(pcep.MsgOpen, pcep.Open{Keepalive: 30, DeadTimer: 120, SessionID: 1}).AppendBinary(nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", wire)
	// Output: 20 01 00 0c 01 10 00 08 20 1e 78 01
}

// MessageLen cuts a TCP stream into messages.
func ExampleMessageLen() {
	stream := []byte{
		0x20, 0x02, 0x00, 0x04,
		0x20, 0x07, 0x00, 0x0c, 0x0f, 0x10, 0x00, 0x08, 0x00, 0x00, 0x00, 0x02,
	}
	for len(stream) > 0 {
		n, err := pcep.MessageLen(stream)
		if err != nil || n > len(stream) {
			log.Fatal("a bad or incomplete message")
		}
		m, err := pcep.Parse(stream[:n])
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(m.Type, n)
		stream = stream[n:]
	}
	// Output:
	// Keepalive 4
	// Close 12
}

// For an object that it does not know, Decode returns the error to send in a PCErr.
func ExampleObject_Decode() {
	objects := pcep.Objects(nil).
		Append(pcep.Metric{Type: pcep.MetricTE, Bound: true, Value: 100}).
		AppendMandatory(pcep.Object{Class: 200, Type: 1})
	for o := range objects.All() {
		body, err := o.Decode()
		if err != nil {
			fmt.Println(err)
			continue
		}
		fmt.Printf("%+v\n", body)
	}
	// Output:
	// {Type:2 Bound:true Computed:false Value:100}
	// PCEP error 3/1 (unrecognised object class): object class 200
}

// A reply that is longer than the limit is cut between objects (RFC 8306 §3.13).
func ExampleUnit_AppendFragments() {
	reply := pcep.Unit{RP: pcep.RP{ID: 7, P2MP: true}}
	for leaf := range byte(10) {
		hop := pcep.AddrHop(netip.AddrFrom4([4]byte{10, 2, 0, leaf}))
		reply.Objects = reply.Objects.Append(pcep.Route{Class: pcep.ClassERO, Hops: []pcep.Hop{hop}})
	}
	wire, count, err := reply.AppendFragments(nil, pcep.MsgReply, 64)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(count, "messages,", len(wire), "bytes")
	// Output: 3 messages, 168 bytes
}

func ExampleParseDomain() {
	d, err := pcep.ParseDomain("as65001-area1")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(d, d == pcep.Area(65001, 1))
	// Output: as65001-area0.0.0.1 true
}
