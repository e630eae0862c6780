ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 198.51.100.5/30 dev pe1
ip link set dev pe1 up
ip address add 198.51.100.9/30 dev pe2
ip link set dev pe2 up
ip address add 198.51.100.13/30 dev pe3
ip link set dev pe3 up
ip route add 192.0.2.1 via 198.51.100.6
ip route add 192.0.2.2 via 198.51.100.10
ip route add 192.0.2.3 via 198.51.100.14
