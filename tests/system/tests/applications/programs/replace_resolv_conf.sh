#!/bin/sh
# Replaces /etc/resolv.conf by a rename, as NetworkManager and DHCP clients do. $1 is the search domain.
set -e
printf 'nameserver 127.0.0.53\nsearch %s\n' "$1" >/etc/resolv.conf.new
mv /etc/resolv.conf.new /etc/resolv.conf
