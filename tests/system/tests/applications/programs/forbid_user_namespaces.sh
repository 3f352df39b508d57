#!/bin/sh
# Runs a command where user namespaces cannot be created, as in any chroot. $1 is a kernel setting
# that is made to read as $2, so that it seems to be the cause.
set -e
mkdir -p /run/root
mount --rbind / /run/root
mount -t tmpfs tmpfs /run/root/proc/sys/kernel
echo "$2" >"/run/root/proc/sys/kernel/$1"
shift 2
exec chroot /run/root "$@"
