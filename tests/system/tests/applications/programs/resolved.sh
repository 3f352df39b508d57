#!/bin/sh
# Runs the systemd-resolved that is unpacked in $1, on a D-Bus of its own. Its DNS server for
# ordinary names is 127.0.0.1. /etc must be an overlay.
set -e
root=$1

mkdir -p /run/dbus /run/bin /run/systemd
cat >/run/bus.conf <<END
<busconfig>
  <type>system</type>
  <listen>unix:path=/run/dbus/system_bus_socket</listen>
  <policy context="default">
    <allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
  </policy>
</busconfig>
END
dbus-daemon --config-file /run/bus.conf --nofork &
timeout 60 sh -c 'until [ -S /run/dbus/system_bus_socket ]; do sleep 0.01; done'

libraries=$(echo "$root"/usr/lib/*/systemd)
printf '#!/bin/sh\nLD_LIBRARY_PATH="%s" exec "%s" "$@"\n' "$libraries" "$root/usr/bin/resolvectl" >/run/bin/resolvectl
chmod +x /run/bin/resolvectl

grep -q ^systemd-resolve: /etc/passwd || echo systemd-resolve:x:2053:2053::/:/bin/false >>/etc/passwd
printf '[Resolve]\nDNS=127.0.0.1\nLLMNR=no\nMulticastDNS=no\n' >/etc/systemd/resolved.conf
echo 'nameserver 127.0.0.53' >/etc/resolv.conf
LD_LIBRARY_PATH=$libraries exec "$(find "$root" -type f -name systemd-resolved -perm -u+x)"
