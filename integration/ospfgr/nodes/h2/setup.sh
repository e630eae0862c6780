ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 10.3.0.2/24 dev eth1
ip address add 2001:db8:10:300::2/64 dev eth1
ip link set dev eth1 up
ip route replace default via 10.3.0.1
ip route add local 172.16.0.0/12 dev lo
ip route add local 100.65.0.0/24 dev lo
ip route add local 2001:db8:100:4100::/64 dev lo
ip route replace default via 2001:db8:10:300::1
ip route add local 2001:db8:172::/48 dev lo
