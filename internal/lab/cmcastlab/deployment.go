package cmcastlab

import (
	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/internal/lab"
)

// Deployment returns VRF red, with both families and cmcast enabled, for cmcast.clab.yml.
func Deployment() (lab.Deployment, error) {
	d := Design{Red, []Family{IPv4, IPv6}}
	out := lab.Deployment{Plugin: "cmcast", Topology: d.Topology(), Configs: map[string]string{}}
	for _, node := range d.sidecars() {
		c := d.config(node)
		c.Config.Enabled = new(true)
		text, err := ygot.Marshal7951(c)
		if err != nil {
			return out, err
		}
		out.Configs[node] = string(text)
	}
	return out, nil
}
