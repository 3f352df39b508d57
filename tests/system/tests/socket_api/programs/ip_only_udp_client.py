"""Sends over IP from an unbound IPv6-only socket, polls it, and waits for stdin to end."""

import select
import socket
import sys
import threading

# With threads, the library must be ready for another thread to bind the socket during `select`.
threading.Thread(target=lambda: None).start()
client = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
client.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
client.sendto(b"", ("::1", 9))
select.select([client], [], [], 0)
print("sent", flush=True)
sys.stdin.read()
