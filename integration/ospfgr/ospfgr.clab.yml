# Generated, with nodes/, by `make gen`. See docs/containerlab.md.
name: ospfgr
mgmt:
  skip-when-unused: true
topology:
  defaults:
    kind: linux
    image: pillion-router:bookworm
    image-pull-policy: Never
    network-mode: none
    restart-policy: "no"
    binds: ["nodes/__clabNodeName__:/etc/router:ro"]
  nodes:
    "h1": {}
    "h2": {}
    "h3": {}
    "r1": {}
    "x": {}
    "r3": {}
  links:
    - {endpoints: ["h1:eth1", "r1:eth1"], mtu: 1500}
    - {endpoints: ["h2:eth1", "r3:eth2"], mtu: 1500}
    - {endpoints: ["h3:eth1", "x:eth3"], mtu: 1500}
    - {endpoints: ["x:eth1", "r1:eth2"], mtu: 1500}
    - {endpoints: ["x:eth2", "r3:eth1"], mtu: 1500}
