"""Looks up new IPX hosts, each of which leases a stand-in. Prints how many succeeded."""

import socket

for count in range(5000):
    try:
        socket.getaddrinfo(f"2b.02{count:010x}.ipx", 7, socket.AF_INET)
    except OSError:
        break
print(count, end="")
