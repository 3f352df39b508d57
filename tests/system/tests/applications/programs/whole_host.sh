#!/bin/sh
# Makes the namespace look like a host on an IP LAN, with the NSS module $1 enabled.
set -e

mkdir /run/lib /run/etc /run/etc.work
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc.work none /etc
install -m 644 "$1" /run/lib/libnss_ipx.so.2
ldconfig -X -i /run/lib
rm -f /etc/hosts /etc/resolv.conf /etc/nsswitch.conf
echo "127.0.0.1 localhost $(hostname)" >/etc/hosts
printf 'passwd: files\ngroup: files\nhosts: files ipx dns\n' >/etc/nsswitch.conf
echo 'nameserver 127.0.0.1' >/etc/resolv.conf

# The default routes lead to a device of this namespace, which nobody reads.
echo 0 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link add uplink up type veth peer name uplink-peer
ip link set uplink-peer up
ip address add 192.0.2.2/24 dev uplink
ip address add 2001:db8::2/64 dev uplink nodad
ip route add default via 192.0.2.1
ip route add default via 2001:db8::1
