"""Prints the result or the error of each resolver call, and of sending to an unleased stand-in."""

import socket

# The IPv4 address that represents node 2, and one from the same pool that represents no node.
STAND_IN, UNLEASED = "198.19.145.140", "198.18.0.9"


def attempt(call, *arguments):
    try:
        print(call(*arguments))
    except OSError as error:
        print(type(error).__name__, error.errno)


def canonical_name_and_ipv6_address(name):
    kind, flags = socket.SOCK_STREAM, socket.AI_CANONNAME
    return socket.getaddrinfo(name, 80, socket.AF_INET6, kind, flags=flags)[0][3:]


attempt(socket.gethostbyname_ex, "2A.0200.0000.0002.IPX.")
attempt(socket.gethostbyaddr, STAND_IN)
attempt(socket.gethostbyaddr, "fd49:5058:1791:0:7:200:0:3")
attempt(socket.getnameinfo, (STAND_IN, 80), socket.NI_NUMERICSERV)
attempt(socket.getnameinfo, (UNLEASED, 80), socket.NI_NUMERICSERV)
attempt(canonical_name_and_ipv6_address, "2a.020000000002.ipx")
attempt(socket.gethostbyname, "nobody.ipx")
attempt(socket.create_connection, (UNLEASED, 80))
attempt(socket.socket(type=socket.SOCK_DGRAM).sendto, b"", (UNLEASED, 80))
