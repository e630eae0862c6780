ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip link set dev a1 up
ip link set dev a2 up
ip link set dev a3 up
ip link add br0 up type bridge
ip link set dev a1 master br0
ip link set dev a2 master br0
ip link set dev a3 master br0
