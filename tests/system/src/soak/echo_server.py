"""Serves port 7. It echoes each UDP datagram.

It reads each TCP connection to its end, and then sends the data's SHA-256, followed by the data.
"""

import hashlib
import socket
import threading


def echo(udp):
    while True:
        data, peer = udp.recvfrom(65535)
        udp.sendto(data, peer)


def answer(connection):
    with connection, connection.makefile("rb") as request:
        try:
            data = request.read()
            connection.sendall(hashlib.sha256(data).digest() + data)
        except OSError:
            pass


udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.bind(("", 7))
threading.Thread(target=echo, args=[udp], daemon=True).start()

listener = socket.create_server(("", 7))
# Keep-alives detect a client whose daemon was killed, which sends neither FIN nor RST.
listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
for option, value in [
    (socket.TCP_KEEPIDLE, 3),
    (socket.TCP_KEEPINTVL, 2),
    (socket.TCP_KEEPCNT, 100),
]:
    listener.setsockopt(socket.IPPROTO_TCP, option, value)
print("serving", flush=True)
while True:
    threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()
