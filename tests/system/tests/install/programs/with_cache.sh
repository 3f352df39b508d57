#!/bin/sh
# Mounts the directory $1 at /var/cache/ipxtap, and runs the remaining arguments as a command.
set -e

mount -t tmpfs tmpfs /var/cache
mkdir -p /var/cache/ipxtap "$1"
mount --bind "$1" /var/cache/ipxtap
shift
exec "$@"
