# Generated, with nodes/, by `make gen`. See docs/containerlab.md.
name: fspc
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
    "a1": {}
    "a2": {}
    "a3": {}
    "b1": {}
    "b2": {}
    "b3": {}
    "c1": {}
    "c2": {}
    "lan": {}
    "management": {}
  links:
    - {endpoints: ["a1:a2", "a2:a1"], mtu: 1500}
    - {endpoints: ["a2:b2", "b2:a2"], mtu: 1500}
    - {endpoints: ["b2:b1", "b1:b2"], mtu: 1500}
    - {endpoints: ["b1:b3", "b3:b1"], mtu: 1500}
    - {endpoints: ["b3:c1", "c1:b3"], mtu: 1500}
    - {endpoints: ["c1:c2", "c2:c1"], mtu: 1500}
    - {endpoints: ["a3:c2", "c2:a3"], mtu: 1500}
    - {endpoints: ["a1:lan", "lan:a1"], mtu: 1500}
    - {endpoints: ["a2:lan", "lan:a2"], mtu: 1500}
    - {endpoints: ["a3:lan", "lan:a3"], mtu: 1500}
    - {endpoints: ["a1:mgmt", "management:a1"], mtu: 1500}
    - {endpoints: ["b1:mgmt", "management:b1"], mtu: 1500}
    - {endpoints: ["c1:mgmt", "management:c1"], mtu: 1500}
