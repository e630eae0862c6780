ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 10.1.0.1/24 dev eth1
ip address add 2001:db8:10:100::1/64 dev eth1
ip link set dev eth1 up
ip address add 10.0.12.1/24 dev eth2
ip address add 2001:db8:10:c::1/64 dev eth2
ip link set dev eth2 up
