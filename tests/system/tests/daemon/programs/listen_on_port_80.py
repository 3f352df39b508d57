"""Listens on port 80 until a client connects."""

import socket

server = socket.create_server(("", 80))
print("listening", flush=True)
server.accept()
