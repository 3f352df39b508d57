#!/bin/sh
# Prints the HTTP methods in a capture of the demo, using only the package unpacked at $1.
set -e

"$1/bin/ipx" demo --pcap /run/demo.pcap >/dev/null
tshark -X "lua_script:$1/share/ipxtap/rfc1791.lua" -r /run/demo.pcap -Y http.request -Tfields -e http.request.method
