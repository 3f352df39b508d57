#!/bin/sh
# Runs in a chroot of the guest's disk, before it boots. It sets up a host as the manual tells an
# administrator to: the package, a configuration that names the card, and a line in /etc/fstab.
set -e

echo guest >/etc/hostname
dpkg --install /ipxtap.deb
cat >/etc/ipxtap.toml <<END
name = "guest"
link = ["ether:eth0"]
gateway = "ipx0"
END
systemctl enable ipxtap
mkdir /mnt/boot
echo 'files.ipx:/export /mnt/boot nfs defaults 0 0' >/etc/fstab

# eth0 is on the IPX LAN, and has no IP address.
cat >/etc/systemd/network/lan.network <<END
[Match]
Name=eth0
[Link]
RequiredForOnline=no
[Network]
LinkLocalAddressing=no
IPv6AcceptRA=no
END

# eth1 has the default routes and a name server. Nothing is behind it, but with these neighbour
# entries the kernel transmits whatever is routed there, so that the test can capture it.
cat >/etc/systemd/network/uplink.network <<END
[Match]
Name=eth1
[Network]
Address=192.0.2.2/24
Gateway=192.0.2.1
Address=2001:db8::2/64
Gateway=2001:db8::1
DNS=192.0.2.1
IPv6AcceptRA=no
[Neighbor]
Address=192.0.2.1
LinkLayerAddress=02:00:00:00:00:fe
[Neighbor]
Address=2001:db8::1
LinkLayerAddress=02:00:00:00:00:fe
END
systemctl enable systemd-networkd systemd-resolved

cat >/etc/systemd/system/agent.service <<END
[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/local/bin/agent
[Install]
WantedBy=multi-user.target
END
systemctl enable agent

# These only cost time under emulation, or need modules that the guest's kernel has not loaded.
systemctl mask serial-getty@ttyS0 getty@tty1 getty-static systemd-logind e2scrub_reap ldconfig modprobe@ \
    systemd-binfmt systemd-journal-flush systemd-journal-catalog-update systemd-random-seed systemd-update-utmp \
    systemd-update-utmp-runlevel timers.target dev-hugepages.mount dev-mqueue.mount sys-kernel-debug.mount \
    sys-kernel-tracing.mount proc-sys-fs-binfmt_misc.automount
