"""Asks for a huge receive buffer, reads 40 MB from node 1, and then stops reading."""

import socket
import sys

connection = socket.create_connection(("2a.020000000001.ipx", 80))
connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 30)
left = 40_000_000
while left > 0:
    left -= len(connection.recv(min(left, 1 << 20)))
print("stalled", flush=True)
sys.stdin.read()
