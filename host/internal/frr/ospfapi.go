package frr

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// The OSPF API's messages (ospfd/ospf_api.h).
const (
	apiPort      = 2607
	apiVersion   = 1
	apiHeaderLen = 8

	apiRegisterEvent = 3
	apiSyncLSDB      = 4
	apiLSAUpdate     = 12
	apiLSADelete     = 13

	apiTimeout = 30 * time.Second
	// ospfd announces a replacement as a deletion and, at once, an update.
	apiReplaceGap = 100 * time.Millisecond
)

// APIAddress returns where ospfd serves its OSPF API, if it was started with it.
func (d *Daemon) APIAddress() (netip.AddrPort, bool) { return apiAddress(d.process.Arguments()) }

func apiAddress(args []string) (netip.AddrPort, bool) {
	address := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	for i, arg := range args {
		for _, flag := range []string{"--apiserver_addr=", "--apiserver_addr", "-l"} {
			value, found := strings.CutPrefix(arg, flag)
			if value == "" && i+1 < len(args) {
				value = args[i+1]
			}
			if a, err := netip.ParseAddr(value); found && err == nil && !a.IsUnspecified() {
				address = a
			}
		}
	}
	return netip.AddrPortFrom(address, apiPort), slices.ContainsFunc(args, func(a string) bool {
		// Of the flags that take no value, only -d is commonly joined to it.
		return a == "--apiserver" || strings.Trim(a, "d") == "-a" || a == "-da"
	})
}

// FollowAPI reports the default VRF's LSDB, then calls synced, then reports
// changes until the connection or ctx ends. A deleted LSA comes at MaxAge.
// Call it only if ospfd has a default instance: it crashes otherwise.
func FollowAPI(ctx context.Context, server netip.AddrPort, report func(ScopedLSA), synced func()) error {
	requests, events, err := connectAPI(ctx, server)
	if err != nil {
		return fmt.Errorf("connect to the OSPF API: %w", err)
	}
	hangUp := func() { _, _ = requests.Close(), events.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()

	everyLSA := []byte{0xff, 0xff, 2, 0}
	for _, kind := range []byte{apiRegisterEvent, apiSyncLSDB} {
		if err := apiRequest(requests, kind, everyLSA); err != nil {
			return fmt.Errorf("OSPF API request %d: %w", kind, err)
		}
	}

	// Nothing marks the end of the LSDB, so the first pause stands for it.
	reader, syncing := bufio.NewReader(events), true
	var deleted *ScopedLSA
	settle := func() {
		if deleted != nil {
			report(*deleted)
			deleted = nil
		}
	}
	for {
		if syncing || deleted != nil {
			_ = events.SetReadDeadline(time.Now().Add(apiReplaceGap))
			if _, err := reader.Peek(1); errors.Is(err, os.ErrDeadlineExceeded) {
				settle()
				if syncing {
					synced()
					syncing = false
				}
			}
			_ = events.SetReadDeadline(time.Time{})
		}
		kind, body, err := readAPIMessage(reader)
		if err != nil {
			return fmt.Errorf("read from the OSPF API: %w", err)
		}
		const areaOffset, lsaOffset = 4, 12
		if kind != apiLSAUpdate && kind != apiLSADelete || len(body) < lsaOffset {
			continue
		}
		lsa, err := ospf.ParseLSA(body[lsaOffset:])
		if err != nil {
			continue // The API cuts an LSA short at about 1,500 bytes.
		}
		l := ScopedLSA{VRF: DefaultVRF, Area: ospf.ID(binary.BigEndian.Uint32(body[areaOffset:])), LSA: lsa}
		if deleted != nil && deleted.Key == l.Key && deleted.Area == l.Area {
			deleted = nil
		}
		settle()
		if kind == apiLSADelete {
			l.Age, deleted = ospf.MaxAge, &l
		} else {
			report(l)
		}
	}
}

// connectAPI connects from a port P, on which ospfd connects back to P+1.
func connectAPI(ctx context.Context, server netip.AddrPort) (requests, events net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(netip.AddrPortFrom(server.Addr(), 0)))
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()

	back := netip.MustParseAddrPort(listener.Addr().String())
	var dialer net.Dialer
	if requests, err = dialer.DialTCP(ctx, "tcp4", netip.AddrPortFrom(back.Addr(), back.Port()-1), server); err != nil {
		return nil, nil, err
	}
	if events, err = listener.Accept(); err != nil {
		return nil, nil, errors.Join(err, requests.Close())
	}
	return requests, events, nil
}

func apiRequest(conn net.Conn, kind byte, body []byte) error {
	_ = conn.SetDeadline(time.Now().Add(apiTimeout))
	message := binary.BigEndian.AppendUint16([]byte{apiVersion, kind}, uint16(len(body)))
	if _, err := conn.Write(append(binary.BigEndian.AppendUint32(message, uint32(kind)), body...)); err != nil {
		return err
	}
	_, reply, err := readAPIMessage(conn)
	if err == nil && (len(reply) == 0 || reply[0] != 0) {
		return fmt.Errorf("refused with %x", reply)
	}
	return err
}

func readAPIMessage(r io.Reader) (kind byte, body []byte, err error) {
	var header [apiHeaderLen]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, nil, err
	}
	if header[0] != apiVersion {
		return 0, nil, fmt.Errorf("version %d is unknown", header[0])
	}
	body = make([]byte, binary.BigEndian.Uint16(header[2:]))
	_, err = io.ReadFull(r, body)
	return header[1], body, err
}
