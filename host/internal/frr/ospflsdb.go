package frr

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/pillion-net/pillion/wire/ospf"
)

// A ScopedLSA is an LSA and where it is flooded.
type ScopedLSA struct {
	VRF  string
	Area ospf.ID
	ospf.LSA
}

// TopologyLSAs reads the router- and network-LSAs from the vty, and encodes
// them again. They equal the originals unless those have TOS metrics.
func (d *Daemon) TopologyLSAs(ctx context.Context) ([]ScopedLSA, error) {
	if d.Name == Ospf6d {
		return d.ospf6TopologyLSAs(ctx)
	}
	var lsas []ScopedLSA
	for _, kind := range []string{"router", "network"} {
		byVRF, err := showJSON[map[string]databaseJSON](ctx, d, "show ip ospf vrf all database "+kind+" json")
		if err != nil {
			return nil, err
		}
		for vrf, database := range byVRF {
			if lsas, err = database.appendTo(lsas, vrf); err != nil {
				return nil, fmt.Errorf("this FRR's %s-LSAs are not understood: %w", kind, err)
			}
		}
	}
	return lsas, nil
}

type databaseJSON struct {
	Routers  areasJSON `json:"routerLinkStates"`
	Networks areasJSON `json:"networkLinkStates"`
}

type areasJSON struct {
	Areas map[string][]lsaJSON `json:"areas"`
}

type lsaJSON struct {
	Age               uint16  `json:"lsaAge"`
	Options           string  `json:"options"`
	ID                ospf.ID `json:"linkStateId"`
	AdvertisingRouter ospf.ID `json:"advertisingRouter"`
	Sequence          string  `json:"lsaSeqNumber"`

	Flags uint8               `json:"flags"`
	Links map[string]linkJSON `json:"routerLinks"`

	MaskLength       uint8      `json:"networkMask"`
	Attached         orderedIDs `json:"attachedRouters"`
	AttachedMisspelt orderedIDs `json:"attchedRouters"`
}

type linkJSON struct {
	Type       string  `json:"linkType"`
	Neighbor   ospf.ID `json:"neighborRouterId"`
	Designated ospf.ID `json:"designatedRouterAddress"`
	Network    ospf.ID `json:"networkAddress"`
	Address    ospf.ID `json:"routerInterfaceAddress"`
	Mask       ospf.ID `json:"networkMask"`
	Metric     uint16  `json:"tos0Metric"`
}

var linkTypes = map[string]ospf.LinkType{
	"another Router (point-to-point)": ospf.LinkPointToPoint,
	"a Transit Network":               ospf.LinkTransit,
	"Stub Network":                    ospf.LinkStub,
	"a Virtual Link":                  ospf.LinkVirtual,
}

// orderedIDs holds the keys of a JSON object, in the order that a map would lose.
type orderedIDs []ospf.ID

func (o *orderedIDs) UnmarshalJSON(b []byte) error {
	decoder := json.NewDecoder(strings.NewReader(string(b)))
	if _, err := decoder.Token(); err != nil {
		return err
	}
	for decoder.More() {
		key, err := decoder.Token()
		if err != nil {
			return err
		}
		id, err := ospf.ParseID(fmt.Sprint(key))
		if err != nil {
			return err
		}
		*o = append(*o, id)
		if err := decoder.Decode(new(json.RawMessage)); err != nil {
			return err
		}
	}
	return nil
}

func (db databaseJSON) appendTo(lsas []ScopedLSA, vrf string) ([]ScopedLSA, error) {
	for kind, areas := range map[ospf.LSType]areasJSON{ospf.TypeRouter: db.Routers, ospf.TypeNetwork: db.Networks} {
		for name, list := range areas.Areas {
			area, err := parseArea(name)
			if err != nil {
				return nil, err
			}
			for _, l := range list {
				lsa, err := l.encode(kind)
				if err != nil {
					return nil, err
				}
				lsas = append(lsas, ScopedLSA{VRF: vrf, Area: area, LSA: lsa})
			}
		}
	}
	return lsas, nil
}

func (l lsaJSON) encode(kind ospf.LSType) (ospf.LSA, error) {
	sequence, err := strconv.ParseUint(l.Sequence, 16, 32)
	if err != nil {
		return ospf.LSA{}, err
	}
	h := ospf.Header{
		Key: ospf.Key{Type: kind, ID: l.ID, AdvertisingRouter: l.AdvertisingRouter},
		Age: l.Age, Sequence: ospf.Sequence(sequence),
	}
	// "*|O|-|-|-|-|E|-" has the highest bit first, and does not show that one.
	for i, bit := range strings.Split(l.Options, "|") {
		if i > 0 && bit != "-" {
			h.Options |= 0x80 >> i
		}
	}

	var body []byte
	if kind == ospf.TypeNetwork {
		body = ospf.NetworkLSA{
			Mask: ^uint32(math.MaxUint32 >> l.MaskLength), Routers: append(l.Attached, l.AttachedMisspelt...),
		}.Body()
	} else {
		router := ospf.RouterLSA{Flags: l.Flags}
		for i := range len(l.Links) {
			link := l.Links["link"+strconv.Itoa(i)]
			linkType, known := linkTypes[link.Type]
			if !known {
				return ospf.LSA{}, fmt.Errorf("%s has a link of type %q", h.Key, link.Type)
			}
			router.Links = append(router.Links, ospf.Link{
				Type: linkType, ID: link.Neighbor | link.Designated | link.Network, Data: link.Address | link.Mask, Metric: link.Metric,
			})
		}
		body = router.Body()
	}
	if len(body) > math.MaxUint16-ospf.HeaderLen {
		return ospf.LSA{}, fmt.Errorf("%s is too long", h.Key)
	}
	return ospf.NewLSA(h, body), nil
}
