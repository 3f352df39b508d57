"""Echoes a few datagrams on port 7007, and listens on each TCP port in its arguments."""

import socket
import sys

listeners = [socket.create_server(("", int(port))) for port in sys.argv[1:]]
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("", 7007))
print("bound", flush=True)
for _ in range(9):
    udp.sendto(*udp.recvfrom(1 << 16))
