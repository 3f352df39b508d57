#!/bin/sh
# Gives this namespace an Ethernet interface with a default route, and a name server on its loopback,
# as systemd-resolved has. $1 is the network namespace of the router.
set -e
ip link add eth0 up type veth peer eth0 netns "$1"
ip address add 192.0.2.1/24 dev eth0
ip route add default via 192.0.2.2

printf 'nameserver 127.0.0.53\nsearch lan.test\n' >/run/resolv.conf
mount --bind /run/resolv.conf /etc/resolv.conf
# Most distributions let every user open these devices.
mknod -m 666 /run/tun c 10 200
mount --bind /run/tun /dev/net/tun
mknod -m 666 /run/fuse c 10 229
mount --bind /run/fuse /dev/fuse

# These addresses make an answer that is too long for UDP, unless the client offers a large buffer by EDNS.
seq -f '2001:db8::%g many.lan.test' 500 >/run/hosts

# The name server knows two names, and answers NXDOMAIN for all others.
exec dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --addn-hosts=/run/hosts --log-queries \
    --edns-packet-max=16384 --bind-interfaces --listen-address=127.0.0.53 --address=/router.lan.test/192.0.2.2 --address=/#/
