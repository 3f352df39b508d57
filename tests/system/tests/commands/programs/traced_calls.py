"""Makes one call of each kind that `ipx run --trace` reports."""

import socket

server = socket.create_server(("", 9))
hosts = ["2a.020000000001.ipx", "127.0.0.1"]
clients = [socket.create_connection((host, 9)) for host in hosts]
server.accept()
socket.socket().connect_ex(("198.18.0.9", 9))
socket.socket(type=socket.SOCK_DGRAM).sendto(b"", ("127.0.0.1", 9))
