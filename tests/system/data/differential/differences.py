"""The calls that would show a difference between a node and the kernel.

docs/reference/programs.md lists the differences that programs are likely to meet. These calls are
left out of the runs over IPX, and only of those.

Each predicate returns true for a call that must be left out. A socket's `identity` is the same in
all its descriptors. The "stand-ins" are the IPv4 and IPv6 addresses that represent the node.
"""

import libc
from calls import RECEIVES, SENDS
from states import CLOSE_WAIT, family_of_clients, family_of_host, role, tcp_state


def copies_of(calls, descriptor):
    return [it for it in calls.slots.values() if it.identity == descriptor.identity]


class Differences:
    def __init__(self, registered):
        self.registered = registered
        # The identities of the TCP sockets that have done each of these.
        self.connected, self.listened = set(), set()
        self.shut_down, self.had_fin = set(), set()
        self.connections_ports = set()
        # The identities of the UDP sockets that have been connected to an IPv4-mapped address.
        self.had_mapped_peer = set()
        self.has_forked = False

    def would_show(self, calls, name, arguments):
        own = calls.slots.get(arguments[0]) if arguments else None
        if own is None or name == "socket":
            return False
        for_protocol = self.in_tcp if own.protocol == "tcp" else self.in_udp
        return (
            self.outlives_its_descriptor(calls, name, arguments)
            or name in ["bind", "rebind"]
            and self.takes_both_stand_ins(calls, own, arguments[1])
            or for_protocol(calls, own, name, arguments)
        )

    def has_unreported_error(self, descriptor):
        """Whether the kernel may report an error here that a node cannot.

        IPX has no ICMP to report a closed UDP port, and a reset after end-of-file shows only as a
        hang-up.
        """
        if descriptor.protocol == "udp":
            return True
        if role(descriptor) == "listening":
            self.listened.add(descriptor.identity)
        if role(descriptor) == "connected":
            self.connections_ports.add(libc.name_of(descriptor.fd)[1])
        if tcp_state(descriptor.fd) == CLOSE_WAIT:
            self.had_fin.add(descriptor.identity)
        return descriptor.identity in self.had_fin | self.shut_down

    def outlives_its_descriptor(self, calls, name, arguments):
        """Whether an epoll registration would live on through a copy."""
        if (
            name in ["close", "rebind"]
            or name == "scm_rights"
            and len(set(arguments)) == 1
        ):
            closed = calls.slots[arguments[0]]
        elif name == "dup2":
            closed = calls.slots[arguments[1]]
        else:
            return False
        is_registered = any(
            identity == closed.identity and closed.made_in in known
            for (_, identity), known in self.registered.items()
        )
        return is_registered and (
            name == "scm_rights" or len(copies_of(calls, closed)) > 1
        )

    def takes_both_stand_ins(self, calls, own, address):
        """Whether another socket has the port in the other family. On a node they are one address."""
        host, port = calls.endpoint(address)
        others = [it for it in calls.slots.values() if it.protocol == own.protocol]
        names = [libc.name_of(other.fd) for other in others]
        return port != 0 and any(
            name[1] == port and family_of_host(name[0]) != family_of_host(host)
            for name in names
        )

    def in_udp(self, calls, own, name, arguments):
        if name == "connect" and arguments[-1].startswith("mapped"):
            self.had_mapped_peer.add(own.identity)
        # Linux remembers a mapped peer after AF_UNSPEC, and then loses the socket's IPv6 datagrams.
        if name == "bind" and own.identity in self.had_mapped_peer:
            return role(own) == "unbound"
        address = "none"
        if name == "connect" or name in SENDS and len(arguments) == 4:
            address = arguments[-1]
        if address in ["none", "unspec"]:
            # A send that the kernel refuses gives the socket a port there, but not on the node.
            return name in SENDS and role(own) == "unbound"
        # On a node both stand-ins are one address, so it accepts a family that the kernel refuses.
        family = family_of_host(calls.endpoint(address)[0])
        if (
            own.family == "6"
            and family == "4"
            and (address.startswith("own4") or self.is_shared(calls, own))
        ):
            return family_of_clients(own) == "6"
        return own.family == family == "6" and family_of_clients(own) == "4"

    def in_tcp(self, calls, own, name, arguments):
        state, identity = role(own), own.identity
        is_free = state in ["unbound", "closed"]
        was_connected = identity in self.connected or own.is_accepted
        has_ended = was_connected and is_free or identity in self.shut_down
        if name == "rebind":
            # The node's connections end a moment after their socket.
            streams = [it for it in calls.slots.values() if it.protocol == "tcp"]
            return any(
                role(it) == "connected"
                or it.is_accepted
                or it.identity in self.connected
                for it in streams
            )
        if name == "bind" and self.is_in_a_connection(calls.endpoint(arguments[1])[1]):
            return True
        if (
            name == "listen"
            and is_free
            and self.is_in_a_connection(libc.name_of(own.fd)[1])
        ):
            return True
        if "SO_LINGER" in arguments and identity in self.shut_down:
            # On a node, SHUT_RDWR has already acted as the close.
            return True
        if name == "setsockopt" and state == "listening":
            # The kernel raises an edge-triggered event for SO_SNDBUF, though nothing has changed.
            return arguments[1] == "SO_SNDBUF"
        if name in RECEIVES and "WAITALL" in arguments[-1]:
            # A short read consumes the pending error of the Unix socket that carries the
            # connection, so POLLERR goes. The next read still fails.
            return "ERR" in calls.poll(arguments[0], "IN")
        if name == "epoll_ctl":
            return is_free and "ONESHOT" in arguments[3]
        if name == "shutdown":
            return self.in_shutdown(calls, own, arguments)
        if name == "connect" and is_free:
            # Only older releases of Linux let a former listener connect.
            if identity in self.listened:
                return True
            # A second attempt may be made on a new socket, which duplicates do not share.
            if was_connected and self.is_shared(calls, own):
                return True
            self.connected.add(identity)
        if name == "listen" and not was_connected:
            self.listened.add(identity)
        needs_new_socket = name in ["bind", "listen"] or "IPV6_V6ONLY" in arguments
        return (
            has_ended
            and (needs_new_socket or name == "getsockname")
            or (identity in self.shut_down and name in ["getpeername", "connect"])
        )

    def is_shared(self, calls, own):
        return self.has_forked or len(copies_of(calls, own)) > 1

    def is_in_a_connection(self, port):
        """Whether a connection uses `port`. On a node, a listener can bind it without SO_REUSEADDR on both."""
        return port in self.connections_ports

    def in_shutdown(self, calls, own, arguments):
        slot, direction = arguments
        if own.identity in self.shut_down:
            return True
        if role(own) != "connected":
            return role(own) != "listening" and not own.is_accepted
        # On a node, data that arrives after SHUT_RD is dropped, and SHUT_RDWR acts as a close.
        if direction == "RD":
            return True
        if direction == "RDWR":
            if calls.fionread(slot) > 0 or calls.getsockopt(slot, "SO_LINGER") == "1,0":
                return True
            self.shut_down.add(own.identity)
        return False
