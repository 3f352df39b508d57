#!/bin/sh
# Does what root must do before the user nobody can run a daemon on tap1.
set -e

mkdir -m 777 home
ip tuntap add tap1 mode tap user 65534
ip link set tap1 master br0 up

# Most distributions let every user open /dev/net/tun. This machine may not.
mount -t tmpfs none /dev/net
mknod -m 666 /dev/net/tun c 10 200
