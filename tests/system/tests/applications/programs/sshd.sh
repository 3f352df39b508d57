#!/bin/sh
# Generates a host key and a user key in the current directory, and runs sshd with them.
set -e

mkdir /run/sshd
for key in host user; do
    ssh-keygen -qt ed25519 -N '' -f $key
done
exec /usr/sbin/sshd -Def /dev/null -h "$PWD/host" -o AuthorizedKeysFile="$PWD/user.pub" -o StrictModes=no
