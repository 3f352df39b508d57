"""Fills connections to its own node until a call fails, prints the error, and waits for stdin to end."""

import socket
import sys

server = socket.create_server(("", 2000), backlog=1000)
held = []
try:
    while len(held) < 500:
        held.append(socket.create_connection(("2a.020000000001.ipx", 2000)))
        held[-1].send(bytes(1 << 20), socket.MSG_DONTWAIT)
except OSError as error:
    print(error.strerror, flush=True)
sys.stdin.read()
