package linux

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"github.com/pillion-net/pillion/wire/ospf"
)

// An OSPFMute keeps this machine from sending the OSPF packets that start an
// adjacency: Hellos and Database Descriptions. It cannot be left behind. The
// kernel removes its table when this process ends, and unmutes an interface
// whose lease is not renewed.
type OSPFMute struct {
	conn  *nftables.Conn
	muted *nftables.Set
}

// OpenOSPFMute mutes nothing yet. It needs CAP_NET_ADMIN, and Linux 5.12 with nftables.
func OpenOSPFMute() (*OSPFMute, error) {
	table := &nftables.Table{Name: "pillion_ospf", Family: nftables.TableFamilyIPv4}
	conn, err := openOwnedTable(table)
	if err != nil {
		return nil, err
	}
	m := &OSPFMute{conn: conn, muted: &nftables.Set{
		Table: table, Name: "muted", KeyType: nftables.TypeIFIndex, KeyByteOrder: binaryutil.NativeEndian, HasTimeout: true,
	}}
	err = conn.AddSet(m.muted, nil)
	chain := conn.AddChain(&nftables.Chain{
		Table: table, Name: "output", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookOutput, Priority: nftables.ChainPriorityRaw,
	})
	conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{protocolOSPF}},
		// ospfd uses no IP option, and nft 1.0.6 aborts on listing an offset into OSPF's header.
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: ipHeaderLen + 1, Len: 1, DestRegister: 1},
		&expr.Cmp{Op: expr.CmpOpLte, Register: 1, Data: []byte{byte(ospf.PacketDescription)}},
		&expr.Meta{Key: expr.MetaKeyOIF, Register: 1},
		&expr.Lookup{SourceRegister: 1, SetName: m.muted.Name, SetID: m.muted.ID},
		&expr.Verdict{Kind: expr.VerdictDrop},
	}})
	if err := errors.Join(err, conn.Flush()); err != nil {
		m.Close()
		return nil, fmt.Errorf("fill the nftables table %s: %w", table.Name, err)
	}
	return m, nil
}

// Set mutes these interfaces, and no others, for the length of a lease.
func (m *OSPFMute) Set(indexes []int, lease time.Duration) error {
	m.conn.FlushSet(m.muted)
	var errs []error
	for some := range slices.Chunk(indexes, 1024) { // An attribute holds 64 KiB.
		elements := make([]nftables.SetElement, len(some))
		for i, index := range some {
			elements[i] = nftables.SetElement{Key: native.AppendUint32(nil, uint32(index)), Timeout: lease}
		}
		errs = append(errs, m.conn.SetAddElements(m.muted, elements))
	}
	return errors.Join(append(errs, m.conn.Flush())...)
}

// Close unmutes every interface.
func (m *OSPFMute) Close() { _ = m.conn.CloseLasting() }
