"""Once stdin ends, connects to node 2 and prints what the server sends."""

import socket
import sys

print("started", flush=True)
sys.stdin.read()
print(socket.create_connection(("2a.020000000002.ipx", 9)).recv(5).decode())
