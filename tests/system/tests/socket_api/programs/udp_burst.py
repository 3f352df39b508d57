"""Sends 3,000 datagrams over loopback before it reads any, and prints whether all arrived."""

import socket

SO_RCVBUFFORCE = 33
COUNT = 3000

receiver = socket.socket(type=socket.SOCK_DGRAM)
sender = socket.socket(type=socket.SOCK_DGRAM)
receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 10000)
receiver.bind(("", 9))
sender.bind(("", 0))
for number in range(COUNT):
    sender.sendto(b"%1000d" % number, ("127.0.0.1", 9))
receiver.settimeout(60)
print(sorted(int(receiver.recv(1000)) for _ in range(COUNT)) == list(range(COUNT)))
