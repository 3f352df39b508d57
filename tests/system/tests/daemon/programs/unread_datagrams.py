"""Binds 20 UDP sockets, and reads them only after a line on stdin.

It then tries to connect until the daemon stops charging those datagrams to its memory quota.
"""

import contextlib
import socket
import sys
import time


def bind(port):
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind(("2a.020000000001.ipx", port))
    return server


servers = [bind(port) for port in range(2000, 2020)]
echo = bind(3000)
print("bound", flush=True)
echo.sendto(*echo.recvfrom(100))

sys.stdin.readline()
for server in servers:
    with contextlib.suppress(BlockingIOError):
        while server.recv(1, socket.MSG_DONTWAIT):
            pass

for _ in range(100):
    try:
        socket.create_connection(("2a.020000000002.ipx", 80))
        break
    except OSError:
        time.sleep(0.1)
else:
    sys.exit("the datagrams are still charged after they were read")
