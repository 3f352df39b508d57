#!/bin/sh
# Checks that an upgrade enables the NSS module only if the old release had none.
set -e

sed -i '/^hosts:/s/ ipx//' /etc/nsswitch.conf
dpkg --install /run/package.deb
test "$(grep -cw ipx /etc/nsswitch.conf)" = 0

rm /usr/lib/*/libnss_ipx.so.2
dpkg --install /run/package.deb
grep -q '^hosts:.* files ipx ' /etc/nsswitch.conf
