"""Prints a greeting from node 2. Once stdin ends, reads again, which should raise an error."""

import socket
import sys

sock = socket.create_connection(("2a.020000000002.ipx", 9))
print(sock.recv(5))
sys.stdin.read()
sock.recv(1)
