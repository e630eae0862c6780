ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 172.16.5.2/30 dev b3
ip link set dev b3 up
ip address add 172.16.6.1/30 dev c2
ip link set dev c2 up
ip address add 192.168.0.3/24 dev mgmt
ip link set dev mgmt up
ip address add 10.3.0.1/32 dev lo
