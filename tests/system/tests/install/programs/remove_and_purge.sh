#!/bin/sh
# Checks that removing the package keeps the node's state, and that purging it deletes the state
# but keeps the administrator's configuration file.
set -e

dpkg --remove ipxtap
test ! -e /usr/bin/ipx
test -e /var/lib/ipxtap/alpha/identity.toml

dpkg --purge ipxtap
test ! -e /var/lib/ipxtap
test -e /etc/ipxtap.toml
