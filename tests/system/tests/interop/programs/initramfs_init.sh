#!/bin/sh
# The init of the guest's initramfs. It loads the kernel's modules, mounts the disk, and executes
# the program that `next_init=` names on the kernel's command line.
set -e

busybox mkdir -p /dev /disk
busybox mount -t devtmpfs devtmpfs /dev
for module in /modules/*; do
    # An accelerated checksum's module refuses to load on a CPU without its instructions.
    busybox insmod "$module" || true
done
busybox mount -t ext4 /dev/vda /disk
busybox mount --move /dev /disk/dev
busybox mount -t proc proc /disk/proc
exec busybox switch_root /disk "${next_init:?}"
