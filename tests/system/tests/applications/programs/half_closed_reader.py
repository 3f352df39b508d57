"""Half-closes a connection over IP, binds a UDP port, and prints the answer that comes later."""

import socket

connection = socket.create_connection(("192.0.2.2", 9))
connection.shutdown(socket.SHUT_WR)
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("", 7007))
connection.settimeout(20)
print(connection.recv(99).decode(), end="")
