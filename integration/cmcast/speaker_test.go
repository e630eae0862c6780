//go:build integration

package cmcast

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/wire/mvpn"
)

const (
	providerAS = 65000
	cmcastSAFI = 241
)

// A speaker is a scripted BGP speaker that shares no session code with cmcast. It
// has no graceful restart and no hold time.
type speaker struct {
	address netip.Addr
	as      uint32
	conns   []net.Conn

	mu sync.Mutex
	// heard has the routes of each session, each with its PMSI Tunnel attribute.
	heard map[heardKey][]byte
}

type heardKey struct {
	conn net.Conn
	afi  mvpn.AFI
	nlri mvpn.NLRI
}

// dial opens a session from a node.
func (s *speaker) dial(ctx context.Context, from *lab.Machine, to netip.Addr, families ...packet.RouteFamily) error {
	capabilities := []packet.ParameterCapabilityInterface{packet.NewCapFourOctetASNumber(s.as)}
	for _, f := range families {
		capabilities = append(capabilities, packet.NewCapMultiProtocol(f))
	}
	open := packet.NewBGPOpenMessage(uint16(s.as), 0, s.address.String(), []packet.OptionParameterInterface{packet.NewOptionParameterCapability(capabilities)})
	return lab.Eventually(ctx, func() error {
		var conn net.Conn
		if err := from.InNetwork(func() (err error) {
			conn, err = net.DialTCP("tcp4", &net.TCPAddr{IP: s.address.AsSlice()}, &net.TCPAddr{IP: to.AsSlice(), Port: 1179})
			return err
		}); err != nil {
			return err
		}
		_, err := readBGP(conn) // Its OPEN, unless it is not yet configured.
		if err := errors.Join(err, writeBGP(conn, open), writeBGP(conn, packet.NewBGPKeepAliveMessage())); err != nil {
			return errors.Join(err, conn.Close())
		}
		s.conns = append(s.conns, conn)
		go s.listen(conn)
		return nil
	})
}

func writeBGP(conn net.Conn, m *packet.BGPMessage) error {
	b, err := m.Serialize()
	if err == nil {
		_, err = conn.Write(b)
	}
	return err
}

// readBGP returns a message from its type on.
func readBGP(conn net.Conn) ([]byte, error) {
	var head [packet.BGP_HEADER_LENGTH - 1]byte
	if _, err := io.ReadFull(conn, head[:]); err != nil {
		return nil, err
	}
	b := make([]byte, int(binary.BigEndian.Uint16(head[16:]))-len(head))
	_, err := io.ReadFull(conn, b)
	return b, err
}

func (s *speaker) listen(conn net.Conn) {
	for {
		b, err := readBGP(conn)
		if err != nil {
			return
		}
		if b[0] != packet.BGP_MSG_UPDATE {
			continue
		}
		values := map[packet.BGPAttrType][]byte{}
		for b = b[5:]; len(b) > 0; {
			start, size := 3, int(b[2])
			if packet.BGPAttrFlag(b[0])&packet.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
				start, size = 4, int(binary.BigEndian.Uint16(b[2:]))
			}
			values[packet.BGPAttrType(b[1])], b = b[start:start+size], b[start+size:]
		}
		s.hear(conn, values)
	}
}

func (s *speaker) hear(conn net.Conn, values map[packet.BGPAttrType][]byte) {
	v, reach := values[packet.BGP_ATTR_TYPE_MP_REACH_NLRI]
	start := 3
	if reach {
		start = 5 + int(v[3])
	} else {
		v = values[packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI]
	}
	if v[2] != mvpn.SAFI && v[2] != cmcastSAFI {
		return
	}
	routes, _ := mvpn.Split(v[start:])
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heard == nil {
		s.heard = map[heardKey][]byte{}
	}
	for _, n := range routes {
		k := heardKey{conn, mvpn.AFI(v[1]), n}
		s.heard[k] = values[packet.BGP_ATTR_TYPE_PMSI_TUNNEL]
		if !reach {
			delete(s.heard, k)
		}
	}
}

// find returns the VNI of a route that has been heard and that matches, or 0 if it has none.
func (s *speaker) find(match func(mvpn.AFI, mvpn.NLRI) bool) (vni uint32, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for k, tunnel := range s.heard {
		if match(k.afi, k.nlri) {
			return binary.BigEndian.Uint32(append(slices.Clone(tunnel), 0, 0, 0, 0, 0)[1:]) & (1<<24 - 1), true
		}
	}
	return 0, false
}

// An update is routes of one family that have the same attributes.
type update struct {
	afi         mvpn.AFI
	safi        uint8
	routes      []mvpn.NLRI
	withdrawn   bool
	communities []mvpn.Community
	tunnel      []byte
}

// send writes to every session. One that has ended misses it.
func (s *speaker) send(u update) {
	const optional, transitive = packet.BGP_ATTR_FLAG_OPTIONAL, packet.BGP_ATTR_FLAG_TRANSITIVE
	kind, value := packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI, []byte{0, byte(u.afi), u.safi}
	var list []packet.PathAttributeInterface
	if !u.withdrawn {
		hop := s.address.AsSlice()
		if u.safi == packet.SAFI_MPLS_VPN {
			hop = slices.Concat(make([]byte, 8), hop)
		}
		kind, value = packet.BGP_ATTR_TYPE_MP_REACH_NLRI, slices.Concat(value, []byte{byte(len(hop))}, hop, []byte{0})
		var path []packet.AsPathParamInterface
		if s.as != providerAS {
			path = append(path, packet.NewAs4PathParam(packet.BGP_ASPATH_ATTR_TYPE_SEQ, []uint32{s.as}))
		}
		list = append(list, packet.NewPathAttributeOrigin(0), packet.NewPathAttributeAsPath(path), packet.NewPathAttributeLocalPref(100))
	}
	for _, n := range u.routes {
		value = append(value, n...)
	}
	var communities []byte
	for _, c := range u.communities {
		communities = append(communities, c...)
	}
	if communities != nil {
		list = append(list, packet.NewPathAttributeUnknown(optional|transitive, packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, communities))
	}
	if u.tunnel != nil {
		list = append(list, packet.NewPathAttributeUnknown(optional|transitive, packet.BGP_ATTR_TYPE_PMSI_TUNNEL, u.tunnel))
	}
	for _, conn := range s.conns {
		_ = writeBGP(conn, packet.NewBGPUpdateMessage(nil, append(list, packet.NewPathAttributeUnknown(optional, kind, value)), nil))
	}
}

func (s *speaker) close() {
	for _, conn := range s.conns {
		conn.Close()
	}
	s.conns = nil
}
