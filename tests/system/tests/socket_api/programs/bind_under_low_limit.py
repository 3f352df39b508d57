"""Binds a UDP socket under a soft descriptor limit that is below the library's usual numbers."""

import resource
import socket

_, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard))
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    sock.bind(("", 5000))
    sock.sendto(b"survived", ("127.0.0.1", 5000))
    print(sock.recv(9).decode())
