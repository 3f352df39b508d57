#!/bin/sh
# Makes the guest's disk $3 from the archive $1. The files in the directory $2 are added, and its
# `set-up` program, if there is one, runs in a chroot.
set -e

root=/run/root
mkdir $root
tar -x -C $root -f "$1"
cp -R "$2"/. $root
[ ! -e $root/set-up ] || chroot $root /set-up
mke2fs -q -t ext4 -O ^has_journal -d $root "$3" 1G
rm -r $root
