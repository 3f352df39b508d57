"""Listens on 450 ephemeral ports until stdin ends."""

import socket
import sys

servers = [socket.create_server(("", 0)) for _ in range(450)]
print("listening", flush=True)
sys.stdin.read()
