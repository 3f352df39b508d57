"""Sends one datagram, and opens argv[2] connections to port 80, of the host argv[1]."""

import signal
import socket
import sys

host, count = sys.argv[1], int(sys.argv[2])
datagrams = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
datagrams.bind(("", 5353))
datagrams.sendto(b"hello", (host, 9))
# The kernel lists IPv6 sockets in another table, even if they carry IPv4.
hosts = [host, f"::ffff:{host}"]
connections = [socket.create_connection((hosts[n % 2], 80)) for n in range(count)]
print("connected", flush=True)
signal.pause()
