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
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// firstLogGroup is where the search for a free group of nfnetlink_log begins.
const firstLogGroup = 3623

// A filterTable is an nftables table that ends with this process. Its changes are queued until commit.
type filterTable struct {
	conn  *nftables.Conn
	table *nftables.Table
	// priority is that of the chains to come.
	priority nftables.ChainPriority
	// err is from the queueing.
	err error

	log      *packetLog // nil before listen
	listener sync.WaitGroup
}

func openFilterTable(name string, family nftables.TableFamily) (*filterTable, error) {
	table := &nftables.Table{Name: name, Family: family}
	conn, err := openOwnedTable(table)
	// Before connection tracking joins fragments into more than can be sent again.
	return &filterTable{conn: conn, table: table, priority: *nftables.ChainPriorityConntrackDefrag - 1}, err
}

// addSet adds one whose elements are leased.
func (t *filterTable) addSet(name string, key nftables.SetDatatype) *nftables.Set {
	set := &nftables.Set{Table: t.table, Name: name, KeyType: key, KeyByteOrder: binaryutil.NativeEndian, HasTimeout: true}
	t.err = errors.Join(t.err, t.conn.AddSet(set, nil))
	return set
}

func (t *filterTable) addChain(name string, hook *nftables.ChainHook) *nftables.Chain {
	return t.conn.AddChain(&nftables.Chain{
		Table: t.table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityRef(t.priority),
	})
}

func (t *filterTable) addRule(chain *nftables.Chain, parts ...[]expr.Any) {
	t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: chain, Exprs: slices.Concat(parts...)})
}

// othersPackets matches those of a protocol that are not from a sender of this process's.
func othersPackets(protocol byte) []expr.Any {
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{protocol}},
		&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: native.AppendUint32(nil, senderPriority)},
	}
}

func inSet(key expr.MetaKey, set *nftables.Set) []expr.Any {
	return []expr.Any{&expr.Meta{Key: key, Register: 1}, &expr.Lookup{SourceRegister: 1, SetName: set.Name, SetID: set.ID}}
}

// fill gives a set these keys, and no others, for the length of a lease.
func (t *filterTable) fill(set *nftables.Set, keys [][]byte, lease time.Duration) {
	t.conn.FlushSet(set)
	for some := range slices.Chunk(keys, 1024) { // An attribute holds 64 KiB.
		elements := make([]nftables.SetElement, len(some))
		for i, key := range some {
			elements[i] = nftables.SetElement{Key: key, Timeout: lease}
		}
		t.err = errors.Join(t.err, t.conn.SetAddElements(set, elements))
	}
}

func (t *filterTable) commit() error {
	err := errors.Join(t.err, t.conn.Flush())
	t.err = nil
	if err != nil {
		return fmt.Errorf("change the nftables table %s: %w", t.table.Name, err)
	}
	return nil
}

// listen returns the statement with which a rule gives a packet to handle, on a goroutine of the table's.
func (t *filterTable) listen(handle func(loggedPacket)) (*expr.Log, error) {
	log, err := openPacketLog(firstLogGroup)
	if err != nil {
		return nil, err
	}
	t.log = log
	t.listener.Go(func() { log.listen(handle) })
	return &expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: log.group}, nil
}

// Close removes the table, and returns when the last call of its handler has.
func (t *filterTable) Close() {
	_ = t.conn.CloseLasting()
	if t.log != nil {
		_ = t.log.Close()
		t.listener.Wait()
	}
}

// openOwnedTable creates a table that only the returned connection may change,
// and that ends with it. Package nftables cannot ask for that itself.
func openOwnedTable(t *nftables.Table) (*nftables.Conn, error) {
	const tableFlagOwner = 2
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: append([]byte(t.Name), 0)},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binaryutil.BigEndian.PutUint32(tableFlagOwner)},
	})
	if err != nil {
		return nil, err
	}
	batch := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(socket *netlink.Conn) error {
		_, err := socket.SendMessages([]netlink.Message{
			{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: netlink.Request}, Data: batch},
			{
				Header: netlink.Header{
					Type:  unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE,
					Flags: netlink.Request | netlink.Acknowledge | netlink.Create | netlink.Excl,
				},
				Data: append([]byte{byte(t.Family), unix.NFNETLINK_V0, 0, 0}, attributes...),
			},
			{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: netlink.Request}, Data: batch},
		})
		if err == nil {
			_, err = socket.Receive()
		}
		if err != nil {
			return errors.Join(err, socket.Close())
		}
		return nil
	}))
	if err != nil {
		return nil, fmt.Errorf("create the nftables table %s: %w", t.Name, err)
	}
	return conn, nil
}
