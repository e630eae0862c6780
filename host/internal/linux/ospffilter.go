package linux

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/wire/ospf"
)

// firstLogGroup is where the search for a free group of nfnetlink_log begins.
const firstLogGroup = 3623

// An OSPFFilter stands between this machine's OSPF daemon and the wire. On a
// muted interface it drops the packets that start an adjacency: Hellos and
// Database Descriptions. On a diverted one it hands every other packet to this
// process instead of sending it. Those of an OSPFWire pass.
//
// It cannot be left behind. The kernel removes its table when this process ends,
// and frees an interface whose lease is not renewed.
type OSPFFilter struct {
	conn            *nftables.Conn
	chain           *nftables.Chain
	muted, diverted *nftables.Set

	log      *packetLog // nil before Divert
	listener sync.WaitGroup
}

// OpenOSPFFilter filters nothing yet. It needs CAP_NET_ADMIN, and Linux 5.12 with nftables.
func OpenOSPFFilter() (*OSPFFilter, error) {
	table := &nftables.Table{Name: "pillion_ospf", Family: nftables.TableFamilyIPv4}
	conn, err := openOwnedTable(table)
	if err != nil {
		return nil, err
	}
	interfaces := func(name string) *nftables.Set {
		return &nftables.Set{Table: table, Name: name, KeyType: nftables.TypeIFIndex, KeyByteOrder: binaryutil.NativeEndian, HasTimeout: true}
	}
	f := &OSPFFilter{conn: conn, muted: interfaces("muted"), diverted: interfaces("diverted")}
	err = errors.Join(conn.AddSet(f.muted, nil), conn.AddSet(f.diverted, nil))
	f.chain = conn.AddChain(&nftables.Chain{
		Table: table, Name: "output", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookOutput,
		// Before connection tracking joins fragments into more than can be sent again.
		Priority: nftables.ChainPriorityRef(*nftables.ChainPriorityConntrackDefrag - 1),
	})
	f.drop(f.muted, startsAdjacency...)
	if err := errors.Join(err, conn.Flush()); err != nil {
		f.Close()
		return nil, fmt.Errorf("fill the nftables table %s: %w", table.Name, err)
	}
	return f, nil
}

// startsAdjacency matches a Hello or a Database Description. It counts from the IP header,
// as ospfd uses no IP option, and nft 1.0.6 aborts on listing an offset into OSPF's.
var startsAdjacency = []expr.Any{
	// Only the first fragment has an OSPF header.
	&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: 6, Len: 2, DestRegister: 1},
	&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: binaryutil.BigEndian.PutUint16(fragmentOffset), Xor: []byte{0, 0}},
	&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{0, 0}},
	&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: ipHeaderLen + 1, Len: 1, DestRegister: 1},
	&expr.Cmp{Op: expr.CmpOpLte, Register: 1, Data: []byte{byte(ospf.PacketDescription)}},
}

// drop queues a rule for the daemon's packets on some interfaces.
func (f *OSPFFilter) drop(on *nftables.Set, more ...expr.Any) {
	f.conn.AddRule(&nftables.Rule{Table: f.chain.Table, Chain: f.chain, Exprs: slices.Concat([]expr.Any{
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{protocolOSPF}},
		&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: native.AppendUint32(nil, wirePriority)},
		&expr.Meta{Key: expr.MetaKeyOIF, Register: 1},
		&expr.Lookup{SourceRegister: 1, SetName: on.Name, SetID: on.ID},
	}, more, []expr.Any{&expr.Verdict{Kind: expr.VerdictDrop}})})
}

// Divert has handle called for each diverted packet, in order, on a goroutine of
// the filter's. handle must not keep the payload. It needs nfnetlink_log; without
// it, or before this call, no interface is diverted.
func (f *OSPFFilter) Divert(handle func(Datagram)) error {
	log, err := openPacketLog(firstLogGroup)
	if err != nil {
		return err
	}
	f.drop(f.diverted, &expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: log.group})
	if err := f.conn.Flush(); err != nil {
		return errors.Join(fmt.Errorf("add a log rule to the nftables table %s: %w", f.chain.Table.Name, err), log.Close())
	}
	f.log = log
	f.listener.Go(func() {
		var fragments reassembly
		log.listen(func(index int, packet []byte) {
			if part, ok := parseIPv4(packet); ok {
				part.Index, part.Outgoing = index, true
				if d, whole := fragments.add(part); whole {
					handle(d)
				}
			}
		})
	})
	return nil
}

// Set mutes and diverts these interfaces, and no others, for the length of a lease.
func (f *OSPFFilter) Set(muted, diverted []int, lease time.Duration) error {
	return errors.Join(f.fill(f.muted, muted, lease), f.fill(f.diverted, diverted, lease), f.conn.Flush())
}

func (f *OSPFFilter) fill(set *nftables.Set, indexes []int, lease time.Duration) error {
	f.conn.FlushSet(set)
	var errs []error
	for some := range slices.Chunk(indexes, 1024) { // An attribute holds 64 KiB.
		elements := make([]nftables.SetElement, len(some))
		for i, index := range some {
			elements[i] = nftables.SetElement{Key: native.AppendUint32(nil, uint32(index)), Timeout: lease}
		}
		errs = append(errs, f.conn.SetAddElements(set, elements))
	}
	return errors.Join(errs...)
}

// Close frees every interface, and returns when the last call of Divert's handler has.
func (f *OSPFFilter) Close() {
	_ = f.conn.CloseLasting()
	if f.log != nil {
		_ = f.log.Close()
		f.listener.Wait()
	}
}
