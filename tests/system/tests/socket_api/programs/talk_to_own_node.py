"""Sends a message to itself by TCP and by UDP, at the `.ipx` name in the first argument."""

import select
import socket
import sys

address = (socket.gethostbyname(sys.argv[1]), 5000)

listener = socket.create_server(("", 5000))
client = socket.create_connection(address, timeout=10)
assert select.select([listener], [], [], 10)[0]
client.sendall(b"tcp")
print(listener.accept()[0].recv(9).decode())

udp = socket.socket(type=socket.SOCK_DGRAM)
udp.settimeout(10)
udp.bind(("", 5000))
udp.sendto(b"udp", address)
print(udp.recv(9).decode())
