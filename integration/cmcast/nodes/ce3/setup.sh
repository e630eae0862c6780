ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 172.16.3.2/24 dev pe3
ip address add 2001:db8:a:3::2/64 dev pe3
ip link set dev pe3 up
ip route replace 10.0.0.0/8 via 172.16.3.1 dev pe3
ip route replace 2001:db8::/32 via 2001:db8:a:3::1 dev pe3
for a in 10.3.0.1 10.3.1.1 2001:db8:3::1 2001:db8:3:1::1; do ip address add $a dev lo; done
