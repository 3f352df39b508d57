"""Opens COUNT connections to HOST and PORT, reads nothing, and waits for stdin to end."""

import socket
import sys

host, port, count = sys.argv[1:]
address = (socket.gethostbyname(host), int(port))
held = [socket.socket() for _ in range(int(count))]
for number, connection in enumerate(held):
    # Waiting for each handshake would be slow, and waiting for none would overflow the backlog.
    connection.setblocking(number % 100 == 0)
    connection.connect_ex(address)
sys.stdin.read()
