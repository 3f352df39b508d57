#!/usr/bin/env bash
# Makes these namespaces look like a reader's machine, and runs a script there as a user.
set -euo pipefail
# $built is the directory of the built programs. $OUTPUTS has a numbered file for each step's
# output.
checkout=$1 built=$2 user=$3 script=$4

# The user may not be able to reach the checkout, and nothing may be written into it.
home=/run/reader
mkdir -p $home/target/release /run/user
for part in docs libipxsock stack tests tools; do
    mkdir $home/$part
    mount --bind -o ro "$checkout/$part" $home/$part
done
mount --bind -o ro "$built" $home/target/release
cp "$checkout"/LICENSE-* $home
chown "$user" $home /run/user "$OUTPUTS"/[0-9]*

for directory in /var/lib /var/cache /var/log /dev/net; do
    mount -t tmpfs -o mode=755 none $directory
done
mkdir -p /var/lib/nginx /var/log/nginx /var/lib/nfs /run/rpcbind
mknod -m 666 /dev/net/tun c 10 200

for top in etc usr; do
    mkdir /run/$top /run/$top.work
    mount -t overlay -o lowerdir=/$top,upperdir=/run/$top,workdir=/run/$top.work none /$top
done

# The host names and interfaces that the examples use. Both interfaces are on one LAN.
rm -f /etc/hosts /etc/resolv.conf
echo "127.0.0.1 localhost games.example $HOSTNAME" >/etc/hosts
echo "nameserver 127.0.0.1" >/etc/resolv.conf
ip link add eth0 up type veth peer name eth1
ip link set eth1 up

cd $home
export HOME=$home PATH=$home/target/release:$PATH SDL_VIDEODRIVER=dummy SDL_AUDIODRIVER=dummy
[ "$user" = root ] || export XDG_RUNTIME_DIR=/run/user
exec setpriv --reuid "$user" --regid "$(id -g "$user")" --clear-groups bash "$script"
