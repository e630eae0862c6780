ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 172.16.6.2/30 dev c1
ip link set dev c1 up
ip address add 172.16.7.2/30 dev a3
ip link set dev a3 up
ip address add 10.3.0.2/32 dev lo
