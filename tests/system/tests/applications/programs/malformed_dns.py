"""Sends the gateway's name server three malformed queries, and then a valid one."""

import socket

udp = socket.socket(type=socket.SOCK_DGRAM)
for query in b"", b"x", b"\xff" * 40:
    udp.sendto(query, ("198.19.255.255", 53))
socket.gethostbyname("2a.020000000002.ipx")
