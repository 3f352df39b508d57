"""Tries to serve on ports under 1024, and on port 5000. Holds the sockets until stdin ends.

low_ports.py OWN_NAME
"""

import socket
import sys

held = []
for kind, host, port in [
    (socket.SOCK_STREAM, "", 80),
    (socket.SOCK_STREAM, sys.argv[1], 81),
    (socket.SOCK_DGRAM, "", 82),
    (socket.SOCK_DGRAM, sys.argv[1], 83),
    (socket.SOCK_STREAM, "", 5000),
]:
    held.append(sock := socket.socket(type=kind))
    try:
        sock.bind((host, port))
    except PermissionError:
        print(port, "is refused at bind")
        continue
    try:
        if kind == socket.SOCK_STREAM:
            sock.listen()
    except PermissionError:
        print(port, "is refused at listen")
print("tried all", flush=True)
sys.stdin.read()
