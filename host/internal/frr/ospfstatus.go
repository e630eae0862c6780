package frr

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

// DefaultVRF is FRR's name for the global routing table.
const DefaultVRF = "default"

// OSPFDaemon returns the daemon of a version.
func OSPFDaemon(v ospf.Version) Name {
	if v == ospf.V3 {
		return Ospf6d
	}
	return Ospfd
}

// VersionOf decodes the version that a request names.
func VersionOf(v hostv1.OspfVersion) (ospf.Version, error) {
	if v < 0 || int(v) >= len(ospf.Versions) {
		return 0, fmt.Errorf("no version of OSPF has the number %d", v)
	}
	return ospf.Version(v), nil
}

// OSPFStatus is what ospfd or ospf6d says of itself.
type OSPFStatus struct {
	// Instances is by VRF.
	Instances  map[string]Instance
	Restarting bool
	// Interfaces is by name.
	Interfaces map[string]Interface
	Neighbors  []Neighbor
}

// An Instance is one "router ospf".
type Instance struct {
	RouterID ospf.ID `json:"routerId"`
	Opaque   bool    `json:"opaqueCapable"`
}

// An Interface is a link, or a virtual link, that runs OSPF.
type Interface struct {
	VRF              string
	Index            int
	Type             hostv1.OspfNetworkType
	Dead, Retransmit time.Duration
	// MTU is known for OSPFv3 only.
	MTU uint16
}

// A Neighbor is one of ospfd's, in any state above Down.
type Neighbor struct {
	Interface       string
	Local, Address  netip.Addr
	RouterID, Area  ospf.ID
	State           hostv1.OspfNeighborState
	Options         ospf.Options
	Retransmissions int
	Helping         bool
	// HelperNote is why ospfd last refused or stopped helping.
	HelperNote string
}

// OSPFStatus asks an OSPF daemon. The order of the questions matters: an instance has
// chosen its mode once it exists, and the neighbours that ended restarting
// mode are Full by the time that they are listed.
func (d *Daemon) OSPFStatus(ctx context.Context) (s OSPFStatus, err error) {
	if s.Instances, err = d.OSPFInstances(ctx); err != nil || len(s.Instances) == 0 {
		return s, err
	}
	if s.Restarting, err = d.restarting(ctx); err != nil {
		return s, err
	}
	if d.Name == Ospf6d {
		s.Interfaces, s.Neighbors, err = d.ospf6Links(ctx)
		return s, err
	}
	interfaces, err := showJSON[map[string]interfacesJSON](ctx, d, "show ip ospf vrf all interface json")
	if err != nil {
		return s, err
	}
	brief, err := showJSON[map[string]neighborsJSON](ctx, d, "show ip ospf vrf all neighbor json")
	if err != nil {
		return s, err
	}
	detail, err := showJSON[map[string]neighborsJSON](ctx, d, "show ip ospf vrf all neighbor detail json")
	if err != nil {
		return s, err
	}
	s.Interfaces = map[string]Interface{}
	for vrf, list := range interfaces {
		for name, i := range list.Interfaces {
			s.Interfaces[name] = Interface{
				VRF: vrf, Index: i.Index, Type: networkTypes[i.NetworkType],
				Dead: time.Duration(i.Dead) * time.Second, Retransmit: time.Duration(i.Retransmit) * time.Second,
			}
		}
		neighbors, err := joinNeighbors(brief[vrf], detail[vrf], list)
		if err != nil {
			return s, err
		}
		s.Neighbors = append(s.Neighbors, neighbors...)
	}
	return s, nil
}

// OSPFInstances returns an OSPF daemon's, by VRF.
func (d *Daemon) OSPFInstances(ctx context.Context) (map[string]Instance, error) {
	if d.Name == Ospf6d {
		return d.ospf6Instances(ctx)
	}
	return showJSON[map[string]Instance](ctx, d, "show ip ospf vrf all json")
}

// SendsGraceLSAs reports whether each instance can, and there is one. OSPFv2 needs opaque LSAs for that.
func (d *Daemon) SendsGraceLSAs(ctx context.Context) (bool, error) {
	instances, err := d.OSPFInstances(ctx)
	return len(instances) > 0 && AllOpaque(instances), err
}

// AllOpaque reports whether each instance takes opaque LSAs.
func AllOpaque(instances map[string]Instance) bool {
	for _, i := range instances {
		if !i.Opaque {
			return false
		}
	}
	return true
}

// MayFlushWhileRestarting reports whether a release's ospfd may flood its own LSAs
// at MaxAge in restarting mode. 10.7 does, and 10.3 is the last known not to.
func MayFlushWhileRestarting(version string) bool { return AtLeast(version, 10, 4) }

// restarting looks for the grace timer, since no JSON shows restarting mode.
func (d *Daemon) restarting(ctx context.Context) (bool, error) {
	if d.pastRestarting.Load() {
		return false, nil
	}
	out, err := d.timers(ctx)
	restarting := bytes.Contains(out, []byte("_gr_grace_period_expired"))
	// ospf6d lists a timer for each LSA, and its one instance never returns to that mode.
	d.pastRestarting.Store(d.Name == Ospf6d && err == nil && !restarting)
	return restarting, err
}

// timers lists the daemon's running timers. FRR 9 renamed threads to events.
func (d *Daemon) timers(ctx context.Context) ([]byte, error) {
	commands := [...]string{"show event timers", "show thread timers"}
	out, err := d.vty.run(ctx, commands[d.timersCommand.Load()])
	if errors.As(err, new(*CommandError)) && d.timersCommand.CompareAndSwap(0, 1) {
		out, err = d.vty.run(ctx, commands[1])
	}
	return out, err
}

type interfacesJSON struct {
	Interfaces map[string]struct {
		Index       int        `json:"ifIndex"`
		Address     netip.Addr `json:"ipAddress"`
		NetworkType string     `json:"networkType"`
		Dead        int        `json:"timerDeadSecs"`
		Retransmit  int        `json:"timerRetransmitSecs"`
	} `json:"interfaces"`
}

var networkTypes = map[string]hostv1.OspfNetworkType{
	"POINTOPOINT":      hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_POINT_TO_POINT,
	"BROADCAST":        hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_BROADCAST,
	"NBMA":             hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_NBMA,
	"POINTOMULTIPOINT": hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_POINT_TO_MULTIPOINT,
	"VIRTUALLINK":      hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_VIRTUAL,
}

type neighborsJSON struct {
	Neighbors map[string][]neighborJSON `json:"neighbors"`
}

type neighborJSON struct {
	// Interface is "eth0:10.0.0.1" in the brief form, and "eth0" in detail.
	Interface       string       `json:"ifaceName"`
	Address         netip.Addr   `json:"ifaceAddress"`
	State           string       `json:"nbrState"`
	Area            string       `json:"areaId"`
	Options         ospf.Options `json:"optionsCounter"`
	Retransmissions int          `json:"linkStateRetransmissionListCounter"`
	HelperStatus    string       `json:"grHelperStatus"`
	RejectReason    string       `json:"helperRejectReason"`
	ExitReason      string       `json:"helperExitReason"`
}

var neighborStates = map[string]hostv1.OspfNeighborState{
	"Attempt":  hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_ATTEMPT,
	"Init":     hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_INIT,
	"2-Way":    hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_TWO_WAY,
	"Twoway":   hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_TWO_WAY,
	"ExChange": hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_EXCHANGE,
	"ExStart":  hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_EXSTART,
	"Exchange": hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_EXCHANGE,
	"Loading":  hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_LOADING,
	"Full":     hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_FULL,
}

// joinNeighbors takes the local address from the brief listing, which alone
// has it in FRR 8, and the rest from the detailed one.
func joinNeighbors(brief, detail neighborsJSON, interfaces interfacesJSON) ([]Neighbor, error) {
	var neighbors []Neighbor
	for id, list := range brief.Neighbors {
		routerID, err := ospf.ParseID(id)
		if err != nil {
			continue // A configured NBMA neighbour that has not answered.
		}
		for _, b := range list {
			name, local := b.Interface, interfaces.Interfaces[b.Interface].Address
			if i := strings.LastIndexByte(name, ':'); i >= 0 {
				if local, err = netip.ParseAddr(name[i+1:]); err != nil {
					return nil, fmt.Errorf("this FRR's interface name %q is not understood", name)
				}
				name = name[:i]
			}
			for _, n := range detail.Neighbors[id] {
				word, _, _ := strings.Cut(n.State, "/")
				state, known := neighborStates[word]
				if n.Interface != name || n.Address != b.Address || !known || !local.Is4() {
					continue
				}
				area, err := parseArea(n.Area)
				if err != nil {
					return nil, err
				}
				neighbors = append(neighbors, Neighbor{
					Interface: name, Local: local, Address: n.Address, RouterID: routerID, Area: area,
					State: state, Options: n.Options, Retransmissions: n.Retransmissions,
					Helping: n.HelperStatus == "Inprogress", HelperNote: cmp.Or(n.RejectReason, n.ExitReason),
				})
			}
		}
	}
	return neighbors, nil
}

// parseArea reads "0.0.0.1", "0.0.0.1 [Stub]" or "1".
func parseArea(s string) (ospf.ID, error) {
	id, _, _ := strings.Cut(s, " ")
	if number, err := strconv.ParseUint(id, 10, 32); err == nil {
		return ospf.ID(number), nil
	}
	return ospf.ParseID(id)
}
