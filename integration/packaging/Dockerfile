# A Debian router with systemd as process 1, and no Pillion, for the package's tests.
ARG BASE=debian:12-slim
FROM $BASE

# The tests have no network, so FRR's package is kept for them to install again.
RUN export DEBIAN_FRONTEND=noninteractive \
 && apt-get -qq update \
 && apt-get -qq install --no-install-recommends frr iproute2 nftables procps redis-server systemd systemd-sysv >/dev/null \
 && cd /opt && apt-get -qq -o APT::Sandbox::User=root download frr && mv frr_*.deb frr.deb \
 && apt-get clean && rm -rf /var/lib/apt/lists/* /usr/sbin/policy-rc.d \
 && systemctl disable redis-server \
 && sed -i 's/^ospfd=no/ospfd=yes/' /etc/frr/daemons

ENV container=docker
STOPSIGNAL SIGRTMIN+3
# The container is not privileged. It may write only its own cgroups and its own network's settings.
CMD umount -R /sys/fs/cgroup && mount -t cgroup2 cgroup2 /sys/fs/cgroup \
 && mount --bind /proc/sys/net /proc/sys/net && mount -o remount,bind,rw /proc/sys/net \
 && exec /sbin/init
