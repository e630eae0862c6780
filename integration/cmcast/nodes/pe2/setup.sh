ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 198.51.100.10/30 dev p
ip link set dev p up
ip link set dev ce2 up
ip address add 192.0.2.2/32 dev lo
ip route add 192.0.2.0/24 via 198.51.100.9
echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter
ip link add red up type vrf table 100
ip link add br100 up master red type bridge
ip link add vni100 up master br100 type vxlan id 100 local 192.0.2.2 dstport 4789 nolearning
ip link set ce2 master red
ip address add 172.16.2.1/24 dev ce2
ip address add 2001:db8:a:2::1/64 dev ce2
ip address add fe80::1/64 dev ce2
ip route replace 10.2.0.0/16 via 172.16.2.2 dev ce2 vrf red
ip route replace 2001:db8:2::/48 via 2001:db8:a:2::2 dev ce2 vrf red
