"""Sends each TCP client of port 7007 the client's own address, and prints that port's datagrams.

It echoes a datagram only if that ends in a question mark.
"""

import socket
import threading

listener = socket.create_server(("::", 7007), family=socket.AF_INET6)
udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
udp.bind(("::", 7007))


def accept():
    for _ in range(9):
        connection, peer = listener.accept()
        with connection:
            connection.sendall(peer[0].encode())


threading.Thread(target=accept, daemon=True).start()
print("bound", flush=True)
for _ in range(99):
    data, peer = udp.recvfrom(1 << 16)
    print(data.decode(), flush=True)
    if data.endswith(b"?"):
        udp.sendto(data, peer)
