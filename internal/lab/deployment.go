package lab

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path"
	"slices"
	"strings"
)

// A Deployment is a plugin's lab as a user deploys it with containerlab: a
// topology whose nodes start and configure themselves.
type Deployment struct {
	Plugin   string
	Topology Topology
	// Configs holds, for each node that runs the plugin, its configuration in RFC 7951 JSON.
	Configs map[string]string
}

// Files returns the content of PLUGIN.clab.yml and of the files under nodes/
// that it mounts, by name. packaging/router/start-router reads the latter.
func (d Deployment) Files() (map[string]string, error) {
	if err := d.Topology.validate(); err != nil {
		return nil, err
	}
	files := map[string]string{
		d.Plugin + ".clab.yml": "# Generated, with nodes/, by `make gen`. See docs/containerlab.md.\n" +
			d.Topology.clabFile(d.Plugin, `binds: ["nodes/__clabNodeName__:/etc/router:ro"]`),
	}
	for _, n := range d.Topology.Nodes {
		add := func(name, content string) { files[path.Join("nodes", n.Name, name)] = content }
		add("setup.sh", strings.Join(d.Topology.setupScript(n), "\n")+"\n")
		if n.FRR != "" {
			add("frr.conf", n.FRR)
			add("daemons", n.daemonsFile())
		}
		if config, ok := d.Configs[n.Name]; ok {
			var indented bytes.Buffer
			if err := json.Indent(&indented, []byte(config), "", "  "); err != nil {
				return nil, fmt.Errorf("the configuration of %s: %w", n.Name, err)
			}
			add(d.Plugin+".json", strings.TrimSpace(indented.String())+"\n")
		}
	}
	return files, nil
}

// daemonsFile returns the node's lines for /etc/frr/daemons.
func (n NodeSpec) daemonsFile() string {
	var out strings.Builder
	for _, d := range append([]Daemon{Zebra}, n.Daemons...) {
		// FRR's init script starts these three unasked, in the releases that have them.
		if d != Zebra && d != Staticd && d != Mgmtd {
			fmt.Fprintf(&out, "%s=yes\n", d)
		}
		if flags := n.Flags[d]; len(flags) > 0 {
			fmt.Fprintf(&out, "%[1]s_options=\"$%[1]s_options %[2]s\"\n", d, strings.Join(flags, " "))
		}
	}
	return out.String()
}

// image returns the image of t's nodes, which `make image` builds from packaging/router.
func (t Topology) image() string {
	if slices.ContainsFunc(t.Nodes, func(n NodeSpec) bool { return slices.Contains(n.Daemons, Pim6d) }) {
		return "pillion-router:trixie" // Debian 12's FRR has no pim6d.
	}
	return "pillion-router:bookworm"
}

// clabFile returns t in containerlab's form, with one more setting for every node.
// The nodes have no management network, and so no way out of the lab.
func (t Topology) clabFile(name, setting string) string {
	var out strings.Builder
	fmt.Fprintf(&out, `name: %s
mgmt:
  skip-when-unused: true
topology:
  defaults:
    kind: linux
    image: %s
    image-pull-policy: Never
    network-mode: none
    restart-policy: "no"
    %s
  nodes:
`, name, t.image(), setting)
	for _, n := range t.Nodes {
		fmt.Fprintf(&out, "    %q: {}\n", n.Name)
	}
	out.WriteString("  links:\n")
	for _, l := range t.Links {
		fmt.Fprintf(&out, "    - {endpoints: [%q, %q], mtu: 1500}\n", l.A.Node+":"+l.A.Interface, l.B.Node+":"+l.B.Interface)
	}
	return out.String()
}
