"""Echoes a few datagrams on ports 7007 to 7010, which it binds half a second apart."""

import select
import socket
import time

servers = []
for port in range(7007, 7011):
    servers.append(socket.socket(type=socket.SOCK_DGRAM))
    servers[-1].bind(("", port))
    time.sleep(0.5)
print("bound", flush=True)
for _ in range(99):
    for server in select.select(servers, [], [])[0]:
        server.sendto(*server.recvfrom(99))
