#!/bin/sh
# Creates the bridge br0, on which the kernel neither sends nor filters anything.
set -e

# Otherwise the kernel sends IPv6 router and neighbour solicitations.
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6

# Otherwise netfilter drops or delays the IP frames that cross the bridge.
for hook in /proc/sys/net/bridge/bridge-nf-call-*; do
    [ ! -e "$hook" ] || echo 0 >"$hook"
done

# With multicast snooping, the bridge sends IGMP reports.
ip link add br0 up type bridge mcast_snooping 0
