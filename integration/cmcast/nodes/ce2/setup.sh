ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 10.2.1.2/24 dev r2
ip address add 2001:db8:2:1::2/64 dev r2
ip link set dev r2 up
ip address add 172.16.2.2/24 dev pe2
ip address add 2001:db8:a:2::2/64 dev pe2
ip link set dev pe2 up
ip address add 172.16.4.2/24 dev pe3
ip address add 2001:db8:a:4::2/64 dev pe3
ip link set dev pe3 up
ip route replace 10.2.0.0/16 via 10.2.1.1 
ip route replace 2001:db8:2::/48 via 2001:db8:2:1::1 
ip route replace 10.0.0.0/8 via 172.16.2.1 dev pe2
ip route replace 2001:db8::/32 via fe80::1 dev pe2
ip route add 10.3.1.1/32 via 172.16.4.1
ip route add 2001:db8:3:1::1/128 via fe80::1 dev pe3
