"""Queries the state of a kernel socket."""

import socket

import libc
from names import OPTIONS

SYN_SENT, CLOSE, CLOSE_WAIT, LISTEN = 2, 7, 8, 10


def tcp_state(fd):
    return libc.get_option(fd, socket.IPPROTO_TCP, socket.TCP_INFO)[0] & 255


def role(descriptor):
    """Listening, connected or unbound. Any other socket has a port: UDP is bound, TCP closed."""
    fd = descriptor.fd
    if descriptor.protocol == "tcp" and tcp_state(fd) != CLOSE:
        return "listening" if tcp_state(fd) == LISTEN else "connected"
    if libc.name_of(fd, "getpeername"):
        return "connected"
    if not libc.name_of(fd)[1]:
        return "unbound"
    return "bound" if descriptor.protocol == "udp" else "closed"


def family_of_host(host):
    return "4" if "." in host else "6"


def family_of_clients(descriptor):
    """The IP version, "4" or "6", of the addresses that this socket would see for IPX clients."""
    host, _ = libc.name_of(descriptor.fd)
    if host == "::":
        is_v6_only = libc.get_option(descriptor.fd, *OPTIONS["IPV6_V6ONLY"])[0]
        return "6" if is_v6_only else "4"
    return family_of_host(host)
