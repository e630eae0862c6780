package linux

import (
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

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
