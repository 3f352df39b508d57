#!/bin/sh
# Checks that removing the package stops the service, and removes its routes and its entry in
# nsswitch.conf, but keeps the node's state. Purging it deletes the state, but keeps the
# administrator's configuration file.
set -e

unreachable() { ip -4 route show type unreachable; ip -6 route show type unreachable; }

# The daemon has left two unreachable routes for its stand-ins. Add another, which must remain.
ip route add unreachable 192.0.2.0/24 metric 5
test "$(unreachable | wc -l)" = 3

# Pretend that systemd runs, and record what it is asked to do.
mkdir -p /run/systemd/system /run/bin
printf '#!/bin/sh\necho "$*" >>/run/asked\n' >/run/bin/systemctl
chmod +x /run/bin/systemctl
ln -s systemctl /run/bin/deb-systemd-invoke
PATH=/run/bin:$PATH dpkg --remove ipxtap
grep -q '^stop ipxtap.service' /run/asked
test "$(unreachable | cut -d ' ' -f 2)" = 192.0.2.0/24
test "$(grep -cw ipx /etc/nsswitch.conf)" = 0
test ! -e /usr/bin/ipx
test -e /var/lib/ipxtap/alpha/identity.toml

dpkg --purge ipxtap
test ! -e /var/lib/ipxtap
test -e /etc/ipxtap.toml
