"""The run on the kernel: which calls can be compared, and when their effects are complete."""

import fcntl
import os
import socket
import time

import libc
from calls import RECEIVES, SENDS, SLOTS
from names import OPTIONS

SYN_SENT, CLOSE, CLOSE_WAIT, LISTEN = 2, 7, 8, 10
SIOCOUTQNSD = 0x894B
# All that a run sends fits any one buffer. How much a full one holds is not specified.
BYTES_IN_A_RUN = 40_000
LONGEST_DATAGRAM = 65_535


def tcp_state(fd):
    return libc.get_option(fd, socket.IPPROTO_TCP, socket.TCP_INFO)[0] & 255


def role(descriptor):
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


def family_of_callers(descriptor):
    """The family in which a node shows this socket its callers."""
    host, _ = libc.name_of(descriptor.fd)
    if host == "::":
        is_v6_only = libc.get_option(descriptor.fd, *OPTIONS["IPV6_V6ONLY"])[0]
        return "6" if is_v6_only else "4"
    return family_of_host(host)


def is_a_connection(descriptor):
    return descriptor.protocol == "tcp" and role(descriptor) == "connected"


def is_on_both_stand_ins(calls, own, address):
    """Whether another socket has the port in the other family. On a node the two are one address."""
    host, port = calls.endpoint(address)
    return any(
        other.protocol == own.protocol
        and (name := libc.name_of(other.fd))[1] == port != 0
        and family_of_host(name[0]) != family_of_host(host)
        for other in calls.slots.values()
    )


class Reference:
    def __init__(self, over_ipx):
        self.over_ipx = over_ipx
        self.bytes_sent = 0
        # For each epoll instance and socket, the descriptors that were ever registered.
        self.registered = {}
        # The sockets on which each of these calls has been made.
        self.made = {"connect": set(), "listen": set()}
        self.had_fin = set()

    def admits(self, calls, name, *arguments):
        """Whether to make the call. A sequence that was shortened may hold any nonsense."""
        slots = [word.split("@")[-1] for word in arguments]
        slots = [word for word in slots if word in SLOTS]
        if name == "socket":
            return slots[0] not in calls.slots
        if name in ["accept", "accept4", "dup", "dupfd", "scm_rights"]:
            new = slots.pop()
            if new in calls.slots and not (name == "scm_rights" and new == slots[0]):
                return False
        if not all(slot in calls.slots for slot in slots):
            return False
        if self.over_ipx and self.is_known_to_differ(calls, name, slots, arguments):
            return False
        if name in ["accept", "accept4", *RECEIVES]:
            return not self.would_block(calls, name, *arguments)
        if name == "connect":
            return self.may_reach(calls, *arguments)
        if name in SENDS:
            return self.may_send(calls, *arguments)
        if name == "epoll_ctl":
            return self.may_register(calls, *arguments[:2])
        return True

    def is_known_to_differ(self, calls, name, slots, arguments):
        """The differences that docs/reference/programs.md lists, as far as a call can show one."""
        if not slots:
            return False
        own = calls.slots[slots[0]]
        state, is_tcp = role(own), own.protocol == "tcp"
        if name in ["close", "dup2", "rebind", "scm_rights"]:
            closed = calls.slots[arguments[1]] if name == "dup2" else own
            is_closed = name != "scm_rights" or arguments[0] == arguments[1]
            if is_closed and self.outlives_its_descriptor(calls, closed):
                return True
        if name in ["bind", "rebind"] and is_on_both_stand_ins(calls, own, arguments[1]):
            return True
        if name == "rebind":
            # The node's connections end a moment after their listener.
            return is_tcp and any(map(is_a_connection, calls.slots.values())) or calls.poll(slots[0], "IN") == "IN"
        if name in self.made and is_tcp and state in ["unbound", "closed"]:
            was_used = any(own.identity in made for made in self.made.values())
            has_listened = own.identity in self.made["listen"]
            if was_used and (name == "listen") != has_listened or own.is_accepted:
                return True
            self.made[name].add(own.identity)
        has_ended = is_tcp and state != "connected" and (own.identity in self.made["connect"] or own.is_accepted)
        if has_ended and (name in ["bind", "getsockname"] or name.endswith("sockopt") and arguments[1] != "SO_ERROR"):
            return True
        if name == "shutdown" and is_tcp:
            return state in ["unbound", "closed"] or state == "connected" and arguments[1] == "RD"
        if name in SENDS and not is_tcp and state == "unbound":
            # A send that fails gives the socket a port over IP, which does not bring it to the node.
            return len(arguments) < 4 or arguments[3] == "none"
        return False

    def outlives_its_descriptor(self, calls, descriptor):
        """Whether an epoll registration of a descriptor would live on through a copy."""
        is_registered = any(
            identity == descriptor.identity and descriptor.made_in in known
            for (_, identity), known in self.registered.items()
        )
        copies = [it for it in calls.slots.values() if it.identity == descriptor.identity]
        return is_registered and len(copies) > 1

    def would_block(self, calls, name, slot, size, flags="0"):
        descriptor = calls.slots[slot]
        if fcntl.fcntl(descriptor.fd, fcntl.F_GETFL) & os.O_NONBLOCK:
            return False
        events, is_listening = (
            calls.poll(slot, "IN+RDHUP"),
            role(descriptor) == "listening",
        )
        if name.startswith("accept"):
            return is_listening and events == "0"
        if "DONTWAIT" in flags or is_listening:
            return False
        if "WAITALL" in flags and descriptor.protocol == "tcp" and events == "IN":
            return calls.fionread(slot) < int(size)
        return events == "0"

    def may_send(self, calls, slot, size, _flags="0", address="none"):
        is_udp = calls.slots[slot].protocol == "udp"
        counted = 0 if is_udp and int(size) > LONGEST_DATAGRAM else int(size)
        if self.bytes_sent + counted > BYTES_IN_A_RUN:
            return False
        if is_udp and not self.may_reach(calls, slot, address):
            return False
        self.bytes_sent += counted
        return True

    def may_reach(self, calls, slot, address):
        protocol = calls.slots[slot].protocol
        if address == "unspec":
            return True
        if address == "none":
            endpoint = libc.name_of(calls.fd(slot), "getpeername")
        else:
            endpoint = calls.endpoint(address)
        if endpoint is None:
            return True
        holders = [
            other
            for other in calls.slots.values()
            if other.protocol == protocol
            and role(other)
            in (["listening"] if protocol == "tcp" else ["bound", "connected"])
            and libc.name_of(other.fd)[1] == endpoint[1]
        ]
        # Who else has an ephemeral port is a matter of chance.
        if "@" in address and calls.slots[address.split("@")[1]] not in holders:
            return False
        # A node has one IPX address, and a packet does not say which of the two stand-ins its
        # sender used. So over IPX the receiver's family counts, and here it must be the same.
        return not self.over_ipx or all(
            family_of_callers(other) == family_of_host(endpoint[0]) for other in holders
        )

    def may_register(self, calls, slot, epoll):
        """A registration can outlive its descriptor, whose number may or may not come up again."""
        descriptor = calls.slots[slot]
        known = self.registered.setdefault((epoll, descriptor.identity), set())
        if not known <= {other.made_in for other in calls.slots.values()}:
            return False
        known.add(descriptor.made_in)
        return True

    def settle(self, calls, barrier, patience):
        """Waits for what even loopback leaves to a timer, which is chiefly Nagle's algorithm."""
        streams = [it.fd for it in calls.slots.values() if it.protocol == "tcp"]
        deadline = time.monotonic() + patience
        barrier.cross()
        while any(map(has_unsent, streams)):
            assert time.monotonic() < deadline, (
                "the kernel's sockets never came to rest"
            )
            for fd in streams:
                libc.set_option(fd, socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            time.sleep(0.001)
            barrier.cross()
        if self.over_ipx:
            for descriptor in calls.slots.values():
                if self.has_unreported_error(descriptor):
                    libc.get_option(descriptor.fd, *OPTIONS["SO_ERROR"])

    def has_unreported_error(self, descriptor):
        """IPX has no ICMP to report a closed UDP port, and a reset after a FIN shows as a hang-up."""
        if descriptor.protocol == "udp":
            return True
        if tcp_state(descriptor.fd) == CLOSE_WAIT:
            self.had_fin.add(descriptor.identity)
        return descriptor.identity in self.had_fin


def has_unsent(fd):
    state = tcp_state(fd)
    if state in [CLOSE, LISTEN]:
        return False
    return state == SYN_SENT or libc.ioctl(fd, SIOCOUTQNSD) > 0
