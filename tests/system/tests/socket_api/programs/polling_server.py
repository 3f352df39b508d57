"""Polls a listener on port 9 with select, and prints the address of the first client."""

import select
import socket

server = socket.create_server(("", 9))
print("listening", flush=True)
while not select.select([server], [], [], 0.1)[0]:
    pass
print(server.accept()[1][0])
