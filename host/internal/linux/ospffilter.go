package linux

import (
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"github.com/pillion-net/pillion/wire/ospf"
)

// An OSPFFilter stands between one of this machine's OSPF daemons and the wire. On a
// muted interface it drops the packets that start an adjacency: Hellos and
// Database Descriptions. On a diverted one it hands every other packet to this
// process instead of sending it. Those of an OSPFWire pass.
//
// It cannot be left behind. The kernel removes its table when this process ends,
// and frees an interface whose lease is not renewed.
type OSPFFilter struct {
	*filterTable
	chain           *nftables.Chain
	muted, diverted *nftables.Set
}

// OpenOSPFFilter filters nothing yet. It needs CAP_NET_ADMIN, and Linux 5.12 with nftables.
func OpenOSPFFilter(v ospf.Version) (*OSPFFilter, error) {
	family, mutes := nftables.TableFamilyIPv4, slices.Concat(firstFragment, startsAdjacency(ipHeaderLen))
	if v == ospf.V3 {
		family, mutes = nftables.TableFamilyIPv6, startsAdjacency(ipv6HeaderLen) // The kernel makes the fragments later.
	}
	table, err := openFilterTable("pillion_ospf", family)
	if err != nil {
		return nil, err
	}
	f := &OSPFFilter{
		filterTable: table, chain: table.addChain("output", nftables.ChainHookOutput),
		muted: table.addSet("muted", nftables.TypeIFIndex), diverted: table.addSet("diverted", nftables.TypeIFIndex),
	}
	f.addRule(f.chain, othersPackets(protocolOSPF), inSet(expr.MetaKeyOIF, f.muted), mutes, dropStatement)
	if err := f.commit(); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// firstFragment matches an IPv4 packet that has an OSPF header.
var firstFragment = []expr.Any{
	&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: 6, Len: 2, DestRegister: 1},
	&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: binaryutil.BigEndian.PutUint16(fragmentOffset), Xor: []byte{0, 0}},
	&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{0, 0}},
}

// startsAdjacency matches a Hello or a Database Description. It counts from the IP header,
// as the daemons use no IP option, and nft 1.0.6 aborts on listing an offset into OSPF's.
func startsAdjacency(ospfOffset uint32) []expr.Any {
	return []expr.Any{
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: ospfOffset + 1, Len: 1, DestRegister: 1},
		&expr.Cmp{Op: expr.CmpOpLte, Register: 1, Data: []byte{byte(ospf.PacketDescription)}},
	}
}

// dropStatement ends a rule.
var dropStatement = []expr.Any{&expr.Verdict{Kind: expr.VerdictDrop}}

// Divert has handle called for each diverted packet, in order, on a goroutine of
// the filter's. handle must not keep the payload. It needs nfnetlink_log; without
// it, or before this call, no interface is diverted.
func (f *OSPFFilter) Divert(handle func(Datagram)) error {
	return f.divertOSPF(f.chain, f.diverted, handle)
}

func (t *filterTable) divertOSPF(output *nftables.Chain, on *nftables.Set, handle func(Datagram)) error {
	var fragments reassembly
	log, err := t.listen(func(p loggedPacket) {
		if part, ok := parseIP(p.packet); ok {
			part.Index, part.Outgoing = p.index, true
			if d, whole, _ := fragments.add(part); whole {
				handle(d)
			}
		}
	})
	if err != nil {
		return err
	}
	t.addRule(output, othersPackets(protocolOSPF), inSet(expr.MetaKeyOIF, on), []expr.Any{log}, dropStatement)
	return t.commit()
}

// Set mutes and diverts these interfaces, and no others, for the length of a lease.
func (f *OSPFFilter) Set(muted, diverted []int, lease time.Duration) error {
	f.fill(f.muted, indexKeys(muted), lease)
	f.fill(f.diverted, indexKeys(diverted), lease)
	return f.commit()
}

func indexKeys(indexes []int) [][]byte {
	keys := make([][]byte, len(indexes))
	for i, index := range indexes {
		keys[i] = native.AppendUint32(nil, uint32(index))
	}
	return keys
}

// An OSPFFence cuts this machine's OSPFv2 daemon off from some interfaces. It drops what
// comes in there, and hands what would go out to this process. An OSPFWire still reads
// the former, and its packets pass either way. Like an OSPFFilter, it cannot be left behind.
type OSPFFence struct {
	*filterTable
	fenced *nftables.Set
}

// metaSlaveIndex is NFT_META_SDIF. For a packet in a VRF it has the interface, and NFT_META_IIF has the VRF.
const metaSlaveIndex expr.MetaKey = 33

// OpenOSPFFence fences nothing yet. handle is as for OSPFFilter.Divert, and it needs what that does.
func OpenOSPFFence(handle func(Datagram)) (*OSPFFence, error) {
	table, err := openFilterTable("pillion_fence", nftables.TableFamilyIPv4)
	if err != nil {
		return nil, err
	}
	f := &OSPFFence{filterTable: table, fenced: table.addSet("fenced", nftables.TypeIFIndex)}
	f.priority-- // An OSPFFilter must not relay what is fenced.
	input := f.addChain("input", nftables.ChainHookInput)
	for _, key := range []expr.MetaKey{expr.MetaKeyIIF, metaSlaveIndex} {
		f.addRule(input, othersPackets(protocolOSPF), inSet(key, f.fenced), dropStatement)
	}
	if err := f.divertOSPF(f.addChain("output", nftables.ChainHookOutput), f.fenced, handle); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Set fences these interfaces, and no others, for the length of a lease.
func (f *OSPFFence) Set(indexes []int, lease time.Duration) error {
	f.fill(f.fenced, indexKeys(indexes), lease)
	return f.commit()
}
