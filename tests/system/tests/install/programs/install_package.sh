#!/bin/sh
# Installs /run/package.deb without changing the real system. Overlays redirect all writes to
# /etc, /usr and /var into the /run of the test's mount namespace.
set -e

for top in etc usr var; do
    mkdir -p /run/upper/$top /run/work/$top
    mount -t overlay -o lowerdir=/$top,upperdir=/run/upper/$top,workdir=/run/work/$top overlay /$top
done

# Let every user open /dev/net/tun, as udev does.
mount -t tmpfs tmpfs /dev/net
mknod -m 666 /dev/net/tun c 10 200

# Rebuilding the index of manual pages is slow.
rm -f /var/lib/man-db/auto-update

# The machine may have ipxtap installed already.
dpkg --purge ipxtap
rm -rf /etc/ipxtap.toml /var/lib/ipxtap

dpkg --install /run/package.deb
