#!/bin/sh
# Makes every directory in which `ipx` could unpack its library read-only, and runs /run/bin/ipx.
set -e

mount -t tmpfs -o ro tmpfs /var/cache
mount --bind /var/tmp /var/tmp
mount -o remount,bind,noexec,ro /var/tmp
TMPDIR=/var/cache exec /run/bin/ipx "$@"
