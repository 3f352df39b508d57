#!/bin/sh
# Checks that an upgrade enables the NSS module only if the old release had none.
set -e

# An administrator has disabled the module, so an upgrade must leave it disabled.
sed -i '/^hosts:/s/ ipx//' /etc/nsswitch.conf
dpkg --install /run/package.deb
test "$(grep -cw ipx /etc/nsswitch.conf)" = 0

# Without this file, the installed release looks like one from before the module existed.
rm /usr/lib/*/libnss_ipx.so.2
dpkg --install /run/package.deb
grep -q '^hosts:.* files ipx ' /etc/nsswitch.conf
