#!/bin/sh
# Checks that removing the package removes its routes and its entry in nsswitch.conf, but keeps the
# node's state. Purging it deletes the state, but keeps the administrator's configuration file.
set -e

unreachable() { ip -4 route show type unreachable; ip -6 route show type unreachable; }

grep -q '^hosts:.* files ipx ' /etc/nsswitch.conf
ip route add unreachable 192.0.2.0/24 metric 5
test "$(unreachable | wc -l)" = 3

dpkg --remove ipxtap
test "$(unreachable | cut -d ' ' -f 2)" = 192.0.2.0/24
test "$(grep -cw ipx /etc/nsswitch.conf)" = 0
test ! -e /usr/bin/ipx
test -e /var/lib/ipxtap/alpha/identity.toml

dpkg --purge ipxtap
test ! -e /var/lib/ipxtap
test -e /etc/ipxtap.toml
