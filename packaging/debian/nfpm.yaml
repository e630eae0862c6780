# scripts/package runs nfpm on this file, in a directory that holds the package's tree.
name: pillion
version: ${PACKAGE_VERSION}
version_schema: none
arch: ${GOARCH}
section: net
priority: optional
maintainer: The Pillion project
description: |-
  sidecar plugins for an unmodified FRR or SONiC router
  Pillion adds hitless OSPF restart (ospfgr), multicast VPN with BGP between CE
  and PE (cmcast) and shortest trees across domains (fspc). It changes nothing
  on the router until a plugin is enabled.
depends: [init-system-helpers, passwd]
# Never installed unasked: on SONiC, FRR is in a container.
suggests: [frr, iproute2]
umask: 0o022

contents:
  - { src: tree/usr, dst: /usr, type: tree }
  - { src: tree/etc/default/*, dst: /etc/default/, type: config }

scripts:
  postinstall: debian/postinst
  preremove: debian/prerm
  postremove: debian/postrm
