#!/usr/bin/env bash
# Sets up what the examples in `ipx --help` assume: the reader's node is alpha, and beta runs
# servers.
echo 'name = "alpha"' >alpha.toml
ipxtap --link ether:eth0,network=2a,node=020000000001 --config alpha.toml &
export IPX_CONTROL=/run/beta
ipxtap --link ether:eth1,network=2a,node=020000000002 --name beta &
wait_until_idle
unshare -n ipx run -- python3 -m http.server --bind beta.ipx &
ipx cat -lk 9000 </dev/null &
ipx serve &
ipx itot listen --echo ipx:102 &
unset IPX_CONTROL
ip address add 192.0.2.53/32 dev lo
echo contents >file
# One example pipes a capture into Wireshark.
wireshark() { cat >/dev/null; }
wait_until_idle
