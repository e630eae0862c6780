# Generated, with nodes/, by `make gen`. See docs/containerlab.md.
name: cmcast
mgmt:
  skip-when-unused: true
topology:
  defaults:
    kind: linux
    image: pillion-router:trixie
    image-pull-policy: Never
    network-mode: none
    restart-policy: "no"
    binds: ["nodes/__clabNodeName__:/etc/router:ro"]
  nodes:
    "src": {}
    "r1": {}
    "ce1": {}
    "ce2": {}
    "r2": {}
    "rcv": {}
    "ce3": {}
    "pe1": {}
    "pe2": {}
    "pe3": {}
    "p": {}
  links:
    - {endpoints: ["r1:hosts", "src:eth1"], mtu: 1500}
    - {endpoints: ["r1:ce1", "ce1:r1"], mtu: 1500}
    - {endpoints: ["r2:hosts", "rcv:eth1"], mtu: 1500}
    - {endpoints: ["r2:ce2", "ce2:r2"], mtu: 1500}
    - {endpoints: ["p:pe1", "pe1:p"], mtu: 1500}
    - {endpoints: ["p:pe2", "pe2:p"], mtu: 1500}
    - {endpoints: ["p:pe3", "pe3:p"], mtu: 1500}
    - {endpoints: ["pe1:ce1", "ce1:pe1"], mtu: 1500}
    - {endpoints: ["pe2:ce2", "ce2:pe2"], mtu: 1500}
    - {endpoints: ["pe3:ce3", "ce3:pe3"], mtu: 1500}
    - {endpoints: ["pe3:ce2", "ce2:pe3"], mtu: 1500}
