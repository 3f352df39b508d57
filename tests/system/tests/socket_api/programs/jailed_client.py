"""Drops its descriptors, environment, root directory and privilege, and then opens sockets.

jailed_client.py DIRECTORY
"""

import os
import socket
import sys

os.closerange(3, 100000)
os.environ.clear()
os.chroot(sys.argv[1])
os.setuid(65534)

# The name is in bytes, because Python cannot import its IDNA codec after chroot.
beta = socket.getaddrinfo(b"2a.020000000002.ipx", 9)[0][4]
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.sendto(b"?", beta)
tcp = socket.socket()
tcp.connect(beta)
print(tcp.recv(9), udp.recvfrom(9), socket.create_server(("", 8000)).getsockname())
