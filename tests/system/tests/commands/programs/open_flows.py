"""Sends HOST one datagram, opens COUNT connections to its port 80, and keeps them open.

open_flows.py HOST COUNT
"""

import signal
import socket
import sys

host, count = sys.argv[1], int(sys.argv[2])
datagrams = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
datagrams.bind(("", 5353))
datagrams.sendto(b"hello", (host, 9))
# Make half of them IPv6 sockets. The kernel lists those in another table, even if they carry IPv4.
hosts = [host, f"::ffff:{host}"]
connections = [socket.create_connection((hosts[n % 2], 80)) for n in range(count)]
print("connected", flush=True)
signal.pause()
