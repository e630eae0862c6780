package frr

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

// ospf6Instances knows of the default VRF only. ospf6d's answers for all VRFs do not name them,
// and it tells whom it helps for no other.
func (d *Daemon) ospf6Instances(ctx context.Context) (map[string]Instance, error) {
	// With no instance, releases differ on whether they answer in text, in JSON or with a refusal.
	out, err := d.vty.run(ctx, "show ipv6 ospf6 json")
	if errors.As(err, new(*CommandError)) || err == nil && !bytes.Contains(out, []byte(`"routerId"`)) {
		return map[string]Instance{}, nil
	}
	instance := Instance{Opaque: true} // It needs no capability to send grace-LSAs.
	if err = cmp.Or(err, json.Unmarshal(out, &instance)); err != nil {
		return nil, err
	}
	return map[string]Instance{DefaultVRF: instance}, nil
}

func (d *Daemon) ospf6Links(ctx context.Context) (map[string]Interface, []Neighbor, error) {
	all, err := showJSON[map[string]ospf6InterfaceJSON](ctx, d, "show ipv6 ospf6 interface json")
	if err != nil {
		return nil, nil, err
	}
	interfaces := map[string]Interface{}
	for name, i := range all {
		if i.Attached {
			interfaces[name] = Interface{
				VRF: DefaultVRF, Index: i.Index, Type: networkTypes[cmp.Or(i.OperatingAs, i.Type)], MTU: uint16(i.MTU),
				Dead: time.Duration(i.Dead) * time.Second, Retransmit: time.Duration(i.Retransmit) * time.Second,
			}
		}
	}
	neighbors, err := d.ospf6NeighborList(ctx, all)
	return interfaces, neighbors, err
}

type ospf6InterfaceJSON struct {
	Type        string  `json:"type"`
	OperatingAs string  `json:"operatingAsType"`
	Index       int     `json:"interfaceId"`
	Attached    bool    `json:"attachedToArea"`
	Area        ospf.ID `json:"areaId"`
	MTU         int     `json:"interfaceMtu"`
	Dead        int     `json:"timerIntervalsConfigDead"`
	Retransmit  int     `json:"timerIntervalsConfigRetransmit"`
	Addresses   []struct {
		Address string `json:"address"`
	} `json:"internetAddress"`
}

// linkLocal returns the last link-local address, which is the one that ospf6d sends from.
func (i ospf6InterfaceJSON) linkLocal() (address netip.Addr) {
	for _, a := range i.Addresses {
		if p, err := netip.ParsePrefix(a.Address); err == nil && p.Addr().Is6() && p.Addr().IsLinkLocalUnicast() {
			address = p.Addr()
		}
	}
	return address
}

type ospf6NeighborJSON struct {
	Address         netip.Addr `json:"linkLocalAddress"`
	Retransmissions int        `json:"reTransListCount"`
}

var helpedRouter = regexp.MustCompile(`Routerid : (\S+)`)

func (d *Daemon) ospf6NeighborList(ctx context.Context, interfaces map[string]ospf6InterfaceJSON) (neighbors []Neighbor, _ error) {
	brief, err := showJSON[struct {
		Neighbors []struct {
			RouterID  ospf.ID `json:"neighborId"`
			State     string  `json:"state"`
			Interface string  `json:"interfaceName"`
		} `json:"neighbors"`
	}](ctx, d, "show ipv6 ospf6 neighbor json")
	if err != nil || len(brief.Neighbors) == 0 {
		return nil, err
	}
	// The details list each LSA that is yet to be exchanged. So during an exchange they are read only for a new neighbour.
	details := *cmp.Or(d.ospf6Neighbors.Load(), new(map[string]ospf6NeighborJSON))
	var exchanging, unknown bool
	for _, n := range brief.Neighbors {
		state := neighborStates[n.State]
		exchanging = exchanging || state == hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_EXCHANGE || state == hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_LOADING
		unknown = unknown || !details[fmt.Sprint(n.RouterID, "%", n.Interface)].Address.IsValid()
	}
	if unknown || !exchanging {
		if details, err = showJSON[map[string]ospf6NeighborJSON](ctx, d, "show ipv6 ospf6 neighbor detail json"); err != nil {
			return nil, err
		}
		d.ospf6Neighbors.Store(&details)
	}
	// As JSON, this would have FRR 8.4 free an object twice.
	helping, err := d.vty.run(ctx, "show ipv6 ospf6 graceful-restart helper detail")
	if err != nil {
		return nil, err
	}
	helped := map[string]bool{}
	for _, m := range helpedRouter.FindAllSubmatch(helping, -1) {
		helped[string(m[1])] = true
	}
	for _, n := range brief.Neighbors {
		i, detail := interfaces[n.Interface], details[fmt.Sprint(n.RouterID, "%", n.Interface)]
		if state, known := neighborStates[n.State]; known && detail.Address.IsValid() && i.linkLocal().IsValid() {
			neighbors = append(neighbors, Neighbor{
				Interface: n.Interface, Local: i.linkLocal(), Address: detail.Address, RouterID: n.RouterID, Area: i.Area,
				State: state, Retransmissions: detail.Retransmissions, Helping: helped[n.RouterID.String()],
			})
		}
	}
	return neighbors, nil
}

type ospf6DatabaseJSON struct {
	Areas []struct {
		ID   string `json:"areaId"`
		LSAs []struct {
			// Hex is the whole LSA, with the age that it last had on the wire.
			Hex string `json:"header"`
		} `json:"lsa"`
	} `json:"areaScopedLinkStateDb"`
}

func (d *Daemon) ospf6TopologyLSAs(ctx context.Context) (lsas []ScopedLSA, _ error) {
	for _, kind := range []string{"router", "network"} {
		database, err := showJSON[ospf6DatabaseJSON](ctx, d, "show ipv6 ospf6 database "+kind+" dump json")
		if err != nil {
			return nil, err
		}
		for _, a := range database.Areas {
			for _, l := range a.LSAs {
				area, errArea := parseArea(a.ID)
				b, errHex := hex.DecodeString(l.Hex)
				lsa, errLSA := ospf.ParseLSA(b)
				if err := cmp.Or(errArea, errHex, errLSA); err != nil {
					return nil, fmt.Errorf("this FRR's %s-LSAs are not understood: %w", kind, err)
				}
				lsas = append(lsas, ScopedLSA{VRF: DefaultVRF, Area: area, LSA: lsa})
			}
		}
	}
	return lsas, nil
}
