"""Serves TCP and UDP on ports 1 and 2, and prints the first datagram that each UDP port receives.

Port 2 first sends a datagram to node 1, so that node 1 may reply even if the port is not published.
"""

import socket

tcp = [socket.create_server(("", port)) for port in (1, 2)]
udp = [socket.socket(type=socket.SOCK_DGRAM) for _ in (1, 2)]
udp[0].bind(("", 1))
udp[1].bind(("", 2))
udp[1].sendto(b"asking", ("2a.020000000001.ipx", 7))
print(udp[0].recv(9), udp[1].recv(9), flush=True)
