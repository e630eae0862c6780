ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 10.1.1.2/24 dev r1
ip address add 2001:db8:1:1::2/64 dev r1
ip link set dev r1 up
ip address add 172.16.1.2/24 dev pe1
ip address add 2001:db8:a:1::2/64 dev pe1
ip link set dev pe1 up
ip route replace 10.1.0.0/16 via 10.1.1.1 
ip route replace 2001:db8:1::/48 via 2001:db8:1:1::1 
ip route replace 10.0.0.0/8 via 172.16.1.1 dev pe1
ip route replace 2001:db8::/32 via 2001:db8:a:1::1 dev pe1
