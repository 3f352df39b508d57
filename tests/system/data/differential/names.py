"""Symbols for flags, options, hosts and ports, which are the same in every run."""

import select
import socket

FIXED_PORTS = ["P0", "P1", "P2"]
LOOPBACK = ["127.0.0.1", "::1"]


def constants(module, prefix, names):
    return {name: int(getattr(module, prefix + name)) for name in names.split()}


SOCKET_FLAGS = constants(socket, "SOCK_", "NONBLOCK CLOEXEC")
MESSAGE_FLAGS = constants(socket, "MSG_", "PEEK DONTWAIT TRUNC WAITALL NOSIGNAL")
EVENTS = constants(select, "EPOLL", "IN PRI OUT ERR HUP RDHUP ET ONESHOT")
DIRECTIONS = constants(socket, "SHUT_", "RD WR RDWR")
OPTIONS = {
    name: (level, getattr(socket, name))
    for level, names in [
        (socket.SOL_SOCKET, "SO_ERROR SO_ACCEPTCONN SO_TYPE SO_DOMAIN SO_PROTOCOL"),
        (socket.SOL_SOCKET, "SO_REUSEADDR SO_KEEPALIVE SO_BROADCAST SO_LINGER"),
        (socket.SOL_SOCKET, "SO_SNDBUF SO_RCVBUF"),
        (socket.IPPROTO_TCP, "TCP_NODELAY TCP_KEEPIDLE TCP_KEEPCNT"),
        (socket.IPPROTO_IP, "IP_TTL IP_TOS"),
        (socket.IPPROTO_IPV6, "IPV6_V6ONLY IPV6_UNICAST_HOPS"),
    ]
    for name in names.split()
}


def bits(table, text):
    return sum(table[name] for name in text.split("+") if name != "0")


def words(table, mask):
    known = [name for name, bit in table.items() if mask & bit]
    rest = mask & ~sum(table.values())
    return "+".join(known + [hex(rest)] * bool(rest)) or "0"


class PortReused(Exception):
    """An ephemeral port came up twice by chance, so one symbol would mean two things."""


class Addresses:
    def __init__(self, own, first_port):
        self.hosts = {
            "any4": "0.0.0.0",
            "any6": "::",
            "own4": own[0],
            "own6": own[1],
            "mapped": f"::ffff:{own[0]}",
            "mapped-any": "::ffff:0.0.0.0",
        }
        self.ports = {name: first_port + n for n, name in enumerate(FIXED_PORTS)}
        self.ports["0"] = 0
        self.symbols = {port: name for name, port in self.ports.items()}
        # The ports that each socket has had, and the TCP sockets that have called `connect`.
        self.history = {}
        self.has_called = set()

    def note_port(self, identity, port, is_inherited):
        """Names an ephemeral port after its socket: `e7` for socket 7's first, then `e7'`."""
        history = self.history.setdefault(identity, [0])
        if port == history[-1]:
            return
        history.append(port)
        if is_inherited or port in self.ports.values():
            return
        if port in self.symbols:
            raise PortReused
        # After a failed TCP connect the next port may be the same again, or not.
        count = 1 if identity in self.has_called else sum(map(bool, history))
        self.symbols[port] = f"e{identity}" + "'" * (count - 1)

    def show(self, address):
        unpacked = address.unpack()
        if unpacked is None:
            return f"<{address.len.value} bytes>"
        host, port = unpacked
        names = (name for name, known in self.hosts.items() if known == host)
        return f"{next(names, host)}:{self.symbols.get(port, 'unknown')}"
