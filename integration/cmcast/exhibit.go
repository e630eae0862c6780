package cmcast

import (
	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/internal/lab"
)

// Exhibit returns VRF red, with both families and cmcast enabled, for cmcast.clab.yml.
func Exhibit() (lab.Exhibit, error) {
	d := design{red, []family{ipv4, ipv6}}
	e := lab.Exhibit{Plugin: "cmcast", Topology: d.topology(), Configs: map[string]string{}}
	for _, node := range d.sidecars() {
		c := d.config(node)
		c.Config.Enabled = new(true)
		text, err := ygot.Marshal7951(c)
		if err != nil {
			return e, err
		}
		e.Configs[node] = string(text)
	}
	return e, nil
}
