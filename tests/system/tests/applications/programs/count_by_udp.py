"""Sends 30 numbered datagrams to port 7007 of the host argv[1], and then two that it must echo."""

import socket
import sys

udp = socket.socket(type=socket.SOCK_DGRAM)
udp.connect((sys.argv[1], 7007))
for number in range(30):
    udp.send(str(number).encode())
for question in b"first?", b"second?":
    udp.send(question)
    assert udp.recv(99) == question
