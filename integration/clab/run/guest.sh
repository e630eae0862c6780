#!/bin/sh -e
# In the guest: start Docker, load the image, and run a test where go test would have.
# usage: guest.sh DIRECTORY TEST [FLAG]...
here=$(dirname "$0")
export PATH="$PATH:$here"
[ ! -e "$here/containerlab" ] || export PILLION_LAB=containerlab

# A container's root cannot be pivoted away from the initramfs itself, only from a mount of it.
if [ ! -e /moved ]; then
	mkdir /moved
	mount --rbind / /moved
	cd /moved
	mount --move . /
	exec chroot . "$0" "$@"
fi
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir -p /var/lib/docker /etc/ssh/ssh_config.d /checkout/integration/"$1"
mount -t tmpfs docker /var/lib/docker
echo '127.0.0.1 localhost' >/etc/hosts
: >/etc/resolv.conf

# dockerd would not wait long enough for a containerd of its own.
containerd >/tmp/docker.log 2>&1 &
until [ -S /run/containerd/containerd.sock ]; do kill -0 $! || { cat /tmp/docker.log; exit 1; }; sleep 1; done
dockerd --containerd /run/containerd/containerd.sock --bridge none --iptables=false --ip6tables=false \
	--userland-proxy=false >>/tmp/docker.log 2>&1 &
until [ -S /var/run/docker.sock ]; do kill -0 $! || { cat /tmp/docker.log; exit 1; }; sleep 1; done
docker load --quiet --input "$here/images.tar" || { cat /tmp/docker.log; exit 1; }
rm "$here/images.tar"
echo "Docker is ready, $(cut -d . -f 1 /proc/uptime) s after the guest's boot"

tar -x -C /checkout -f "$here/files.tar"
cd /checkout/integration/"$1"
shift
exec "$@"
