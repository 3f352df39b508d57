#!/bin/sh
# Prepares a TAP device and a gateway's TUN device for user 2001, and runs node 1 as that user.
# $1 is the test's directory, which has a copy of ipxtap.
set -e
own=$1/own

install -d -o 2001 "$own"
ip tuntap add tap1 mode tap user 2001
ip link set tap1 master br0 up

ip tuntap add ipx0 mode tun user 2001
ip address add 198.18.0.0/32 dev ipx0
ip link set ipx0 up
ip route add 198.18.0.0/15 dev ipx0

# The test looks for node 1's control socket here.
ln -s "$own/control" "$1/control1"
exec setpriv --reuid=2001 --regid=2001 --clear-groups "$1/ipxtap" --gateway ipx0 \
    --link tap:tap1,network=2a,node=020000000001 --control "$own/control" --state "$own/state"
