#!/bin/sh
# Runs in the guest. Starts pppd on the third serial port with the given options, and with IPX as
# its only network protocol.
set -e

rm -f /run/ipx-up
LD_PRELOAD=/usr/local/lib/pppd_without_ipx.so pppd /dev/ttyS2 115200 \
    local nocrtscts noauth noip noipv6 ipx debug logfile /dev/console "$@"
