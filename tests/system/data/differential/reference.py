"""The run on the kernel: which calls can be compared, and when their effects are complete."""

import fcntl
import os
import socket
import time

import libc
from calls import RECEIVES, SENDS, SLOTS
from differences import Differences
from names import OPTIONS
from states import (
    CLOSE,
    LISTEN,
    SYN_SENT,
    family_of_clients,
    family_of_host,
    role,
    tcp_state,
)

# The ioctl that returns the number of bytes that TCP has not sent yet.
SIOCOUTQNSD = 0x894B
# A run sends less than any buffer holds, because the capacity of a full one is not specified.
BYTES_IN_A_RUN = 40_000
LONGEST_DATAGRAM = 65_535


class Reference:
    def __init__(self, over_ipx):
        self.over_ipx = over_ipx
        self.bytes_sent = 0
        # For each epoll instance and socket, the descriptors that were ever registered.
        self.registered = {}
        self.differences = Differences(self.registered)

    def admits(self, calls, name, *arguments):
        """Whether to make the call. A minimised sequence may contain calls that make no sense."""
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
        if self.over_ipx and self.differences.would_show(calls, name, arguments):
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
        # Whether an ephemeral port is in use depends on chance.
        if "@" in address and calls.slots[address.split("@")[1]] not in holders:
            return False
        # A node has one IPX address, and a packet does not say which of the two stand-ins its
        # sender used. So over IPX the receiver's family counts, and here it must be the same.
        return not self.over_ipx or all(
            family_of_clients(other) == family_of_host(endpoint[0]) for other in holders
        )

    def may_register(self, calls, slot, epoll):
        """Refuses the epoll call if an earlier registration of the socket outlived its descriptor.

        The result would depend on whether that descriptor's number has been reused.
        """
        descriptor = calls.slots[slot]
        known = self.registered.setdefault((epoll, descriptor.identity), set())
        if not known <= {other.made_in for other in calls.slots.values()}:
            return False
        known.add(descriptor.made_in)
        return True

    def settle(self, calls, barrier, patience):
        """Waits for data that a timer holds back even on loopback, chiefly under Nagle's algorithm."""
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
                if self.differences.has_unreported_error(descriptor):
                    libc.get_option(descriptor.fd, *OPTIONS["SO_ERROR"])


def has_unsent(fd):
    state = tcp_state(fd)
    if state in [CLOSE, LISTEN]:
        return False
    return state == SYN_SENT or libc.ioctl(fd, SIOCOUTQNSD) > 0
