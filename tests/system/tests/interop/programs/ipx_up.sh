#!/bin/sh
# pppd runs this as /etc/ppp/ipx-up once IPXCP is open. It records pppd's view of the link: the
# network, its own and the peer's node numbers, and the peer's routing protocol and name.
echo "$4 $5 $6 $8 ${10}" >/run/ipx-up.new
mv /run/ipx-up.new /run/ipx-up
