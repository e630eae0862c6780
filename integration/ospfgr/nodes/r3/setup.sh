ip link set lo up
echo 1 >/proc/sys/net/ipv4/ip_forward
for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done
if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi
ip address add 10.3.0.1/24 dev eth2
ip address add 2001:db8:10:300::1/64 dev eth2
ip link set dev eth2 up
ip address add 10.0.23.3/24 dev eth1
ip address add 2001:db8:10:17::3/64 dev eth1
ip link set dev eth1 up
n=0; while [ $n -lt 200 ]; do echo "route add 172.$((16 + n / 65536)).$((n / 256 % 256)).$((n % 256))/32 via 10.3.0.2"; n=$((n + 1)); done | ip -batch -
ip address add 10.253.0.3/32 dev lo
ip address add 2001:db8:10:fd00::3/128 dev lo
n=0; while [ $n -lt 200 ]; do printf 'route add 2001:db8:172:%x::%x/128 via 2001:db8:10:300::2\n' $((4096 + n / 256)) $((n % 256)); n=$((n + 1)); done | ip -batch -
