ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 10.1.0.10/24 dev eth1
ip address add 2001:db8:1:0::10/64 dev eth1
ip link set dev eth1 up
ip route replace 10.0.0.0/8 via 10.1.0.1 
ip route replace 2001:db8::/32 via 2001:db8:1:0::1 
