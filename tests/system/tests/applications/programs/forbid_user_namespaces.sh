#!/bin/sh
# Runs a command where user namespaces cannot be created, as in any chroot. The command follows $1
# and $2. It sees the value $2 in /proc/sys/kernel/$1, so that setting seems to be the cause.
set -e
mkdir -p /run/root
mount --rbind / /run/root
mount -t tmpfs tmpfs /run/root/proc/sys/kernel
echo "$2" >"/run/root/proc/sys/kernel/$1"
shift 2
exec chroot /run/root "$@"
