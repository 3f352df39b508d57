"""Makes one call that is described by words, and returns its result as symbolic text.

Sockets are in the slots `s0` and up, and epoll instances are `ep0` and up. An address is
HOST:PORT, where the port `@s1` is that of the socket in that slot. `0` stands for no flags.
For example, `connect s2 own4:@s1` connects the socket in slot 2 to the one in slot 1.
"""

import ctypes
import errno
import fcntl
import os
import random
import select
import signal
import socket
import termios
import time
import zlib
from ctypes import addressof, byref, c_size_t
from typing import NamedTuple

import libc
from edges import Edges
from libc import call
from names import DIRECTIONS, EVENTS, MESSAGE_FLAGS, OPTIONS, SOCKET_FLAGS, bits, words

SLOTS = [f"s{n}" for n in range(8)]
EPOLLS = ["ep0", "ep1", "ep2"]
SENDS = ["send", "sendto", "sendmsg", "write", "writev"]
RECEIVES = ["recv", "recvfrom", "recvmsg", "read", "readv"]
ALL_EVENTS = "IN+PRI+OUT+RDHUP"
# A full backlog would leave the next connection to a retransmission timer.
BACKLOG = 128
DATA = random.Random(0).randbytes(80_000)


class Descriptor(NamedTuple):
    fd: int
    # The step that created the socket, and the step that created this descriptor.
    identity: int
    made_in: int
    protocol: str
    family: str
    is_accepted: bool = False


class Calls:
    def __init__(self, addresses):
        self.addresses = addresses
        self.slots = {}
        self.epolls = {name: call("epoll_create1", 0) for name in EPOLLS}
        self.step = 0
        self.edges = Edges()
        # How many events the next epoll_wait waits for, and for how many seconds.
        self.awaited = 0, 0
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])

    def make(self, name, *arguments):
        self.step += 1
        try:
            result = str(getattr(self, name)(*arguments))
        except OSError as error:
            result = errno.errorcode[error.errno]
        if signal.sigtimedwait([signal.SIGPIPE], 0):
            result += " SIGPIPE"
        if name in ["bind", "listen", "connect", *SENDS]:
            self.note_port(arguments[0])
        subject = self.slots.get(arguments[0])
        if name == "connect" and subject.protocol == "tcp":
            self.addresses.has_called.add(subject.identity)
        return result

    def readiness(self):
        """What `poll` and FIONREAD say of each slot."""
        state = self.poll_slots(ALL_EVENTS, self.slots)
        for slot, events in state.items():
            if "IN" in events:
                try:
                    state[slot] += f"({self.fionread(slot)})"
                except OSError as error:
                    state[slot] += f"({errno.errorcode[error.errno]})"
        return state

    def note_port(self, slot, is_inherited=False):
        _, port = libc.name_of(self.fd(slot)) or (None, 0)
        self.addresses.note_port(self.slots[slot].identity, port, is_inherited)

    def fd(self, slot):
        return self.slots[slot].fd

    def endpoint(self, text):
        host, port = text.split(":")
        if port.startswith("@"):
            _, number = libc.name_of(self.fd(port[1:])) or (None, 0)
        else:
            number = self.addresses.ports[port]
        return self.addresses.hosts[host], number

    def address(self, text):
        if text == "none":
            return None, 0
        raw = bytes(16) if text == "unspec" else libc.pack_address(*self.endpoint(text))
        return ctypes.create_string_buffer(raw), len(raw)

    # Opening and closing.

    def socket(self, slot, protocol, family, flags):
        kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
        domain = socket.AF_INET if family == "4" else socket.AF_INET6
        fd = call("socket", domain, kind | bits(SOCKET_FLAGS, flags), 0)
        self.slots[slot] = Descriptor(fd, self.step, self.step, protocol, family)
        return "ok"

    def bind(self, slot, address):
        return call("bind", self.fd(slot), *self.address(address))

    def listen(self, slot):
        return call("listen", self.fd(slot), BACKLOG)

    def connect(self, slot, address):
        return call("connect", self.fd(slot), *self.address(address))

    def accept(self, slot, new, *flags):
        peer = libc.Address()
        flags = [bits(SOCKET_FLAGS, text) for text in flags]
        name = "accept4" if flags else "accept"
        fd = call(name, self.fd(slot), *peer.arguments(), *flags)
        self.slots[new] = self.copy(slot, fd)._replace(
            identity=self.step, is_accepted=True
        )
        self.note_port(new, is_inherited=True)
        return f"ok from {self.addresses.show(peer)}"

    accept4 = accept

    def shutdown(self, slot, direction):
        return call("shutdown", self.fd(slot), DIRECTIONS[direction])

    def close(self, slot):
        return call("close", self.slots.pop(slot).fd)

    def rebind(self, slot, address):
        """Closes a socket and binds a new one, without giving the node time to see the close."""
        old = self.slots[slot]
        self.close(slot)
        self.socket(slot, old.protocol, old.family, "0")
        try:
            self.bind(slot, address)
            return self.listen(slot) if old.protocol == "tcp" else 0
        finally:
            self.note_port(slot)

    # Copies.

    def copy(self, slot, fd):
        return self.slots[slot]._replace(fd=fd, made_in=self.step)

    def dup(self, slot, new):
        self.slots[new] = self.copy(slot, call("dup", self.fd(slot)))
        return "ok"

    def dup2(self, slot, other):
        self.slots[other] = self.copy(slot, call("dup2", self.fd(slot), self.fd(other)))
        return "ok"

    def dupfd(self, slot, new, command):
        fd = fcntl.fcntl(self.fd(slot), getattr(fcntl, command), 100)
        self.slots[new] = self.copy(slot, fd)
        return "ok"

    def scm_rights(self, slot, new):
        """Passes a descriptor by SCM_RIGHTS. With equal slots, only the message holds it for a while."""
        near, far = socket.socketpair()
        with near, far:
            socket.send_fds(near, [b"x"], [self.fd(slot)])
            if new == slot:
                call("close", self.fd(slot))
            _, [fd], _, _ = socket.recv_fds(far, 1, 1)
        self.slots[new] = self.copy(slot, fd)
        return "ok"

    # Data.

    def payload(self, size):
        data = DATA[self.step :][: int(size)]
        return ctypes.create_string_buffer(data), len(data)

    def send(self, slot, size, flags):
        data, size = self.payload(size)
        flags = bits(MESSAGE_FLAGS, flags)
        return call("send", self.fd(slot), data, c_size_t(size), flags)

    def sendto(self, slot, size, flags, address):
        data, size = self.payload(size)
        rest = bits(MESSAGE_FLAGS, flags), *self.address(address)
        return call("sendto", self.fd(slot), data, c_size_t(size), *rest)

    def sendmsg(self, slot, size, flags, address):
        data, size = self.payload(size)
        name, name_len = self.address(address)
        parts = libc.two_parts(data, size)
        message = libc.Msghdr(name and addressof(name), name_len, addressof(parts), 2)
        flags = bits(MESSAGE_FLAGS, flags)
        return call("sendmsg", self.fd(slot), byref(message), flags)

    def write(self, slot, size):
        data, size = self.payload(size)
        return call("write", self.fd(slot), data, c_size_t(size))

    def writev(self, slot, size):
        data, size = self.payload(size)
        return call("writev", self.fd(slot), libc.two_parts(data, size), 2)

    def receive(self, name, slot, size, *rest):
        room = ctypes.create_string_buffer(int(size))
        count = call(name, self.fd(slot), room, c_size_t(int(size)), *rest)
        return received(count, room)

    def recv(self, slot, size, flags):
        return self.receive("recv", slot, size, bits(MESSAGE_FLAGS, flags))

    def recvfrom(self, slot, size, flags):
        peer, flags = libc.Address(), bits(MESSAGE_FLAGS, flags)
        result = self.receive("recvfrom", slot, size, flags, *peer.arguments())
        return f"{result} from {self.addresses.show(peer)}"

    def recvmsg(self, slot, size, flags):
        room, peer = ctypes.create_string_buffer(int(size)), libc.Address()
        parts = libc.two_parts(room, int(size))
        control = ctypes.create_string_buffer(256)
        message = libc.Msghdr(addressof(peer.buffer), peer.len, addressof(parts), 2)
        message.control, message.controllen = addressof(control), len(control)
        flags = bits(MESSAGE_FLAGS, flags)
        count = call("recvmsg", self.fd(slot), byref(message), flags)
        peer.len.value = message.namelen
        return (
            f"{received(count, room)} from {self.addresses.show(peer)}"
            f" flags {words(MESSAGE_FLAGS, message.flags)} control {message.controllen}"
        )

    def read(self, slot, size):
        return self.receive("read", slot, size)

    def readv(self, slot, size):
        room = ctypes.create_string_buffer(int(size))
        count = call("readv", self.fd(slot), libc.two_parts(room, int(size)), 2)
        return received(count, room)

    # Flags, options and names.

    def getfl(self, slot):
        return oct(fcntl.fcntl(self.fd(slot), fcntl.F_GETFL))

    def setfl(self, slot, flags):
        flags = os.O_NONBLOCK if flags == "NONBLOCK" else 0
        return fcntl.fcntl(self.fd(slot), fcntl.F_SETFL, flags)

    def getfd(self, slot):
        return fcntl.fcntl(self.fd(slot), fcntl.F_GETFD)

    def setfd(self, slot, value):
        return fcntl.fcntl(self.fd(slot), fcntl.F_SETFD, int(value))

    def fionbio(self, slot, value):
        return libc.ioctl(self.fd(slot), termios.FIONBIO, int(value))

    def fionread(self, slot):
        return libc.ioctl(self.fd(slot), termios.FIONREAD)

    def getsockopt(self, slot, name):
        count = 2 if name == "SO_LINGER" else 1
        values = libc.get_option(self.fd(slot), *OPTIONS[name], count)
        if name == "SO_ERROR" and values[0]:
            return f"holds {errno.errorcode[values[0]]}"
        return ",".join(map(str, values))

    def setsockopt(self, slot, name, *values):
        result = libc.set_option(self.fd(slot), *OPTIONS[name], *map(int, values))
        # The kernel tunes a buffer that was never set, so this is the only time to read it.
        return self.getsockopt(slot, name) if name.endswith("BUF") else result

    def getsockname(self, slot, function="getsockname"):
        address = libc.Address()
        call(function, self.fd(slot), *address.arguments())
        return self.addresses.show(address)

    def getpeername(self, slot):
        return self.getsockname(slot, "getpeername")

    # Readiness.

    def poll_slots(self, events, slots):
        poll = select.poll()
        for slot in slots:
            poll.register(self.fd(slot), bits(EVENTS, events))
        ready = dict(poll.poll(0))
        return {s: words(EVENTS, ready.get(self.fd(s), 0)) for s in sorted(slots)}

    def poll(self, slot, events):
        return self.poll_slots(events, [slot])[slot]

    def select(self, *slots):
        fds = [self.fd(slot) for slot in slots]
        sets = list(zip("rwx", select.select(fds, fds, fds, 0)))
        return ",".join("".join(c if fd in s else "-" for c, s in sets) for fd in fds)

    def epoll_ctl(self, slot, epoll, operation, events):
        event = libc.EpollEvent(
            bits(EVENTS, events), self.step << 8 | SLOTS.index(slot)
        )
        operation = {"ADD": 1, "DEL": 2, "MOD": 3}[operation]
        call("epoll_ctl", self.epolls[epoll], operation, self.fd(slot), byref(event))
        self.edges.register(self.step, epoll, self.slots[slot], event.events)
        return 0

    def epoll_wait(self, epoll):
        """Each event is shown with the slot and the step that registered it."""
        count, patience = self.awaited
        deadline = time.monotonic() + patience
        found = self.collect_events(epoll)
        while len(found) < count and time.monotonic() < deadline:
            time.sleep(0.002)
            found |= self.collect_events(epoll)
        self.edges.waited(epoll)
        shown = (
            f"s{data & 255}#{data >> 8}:{words(EVENTS, events)}"
            for data, events in found.items()
        )
        return " ".join(sorted(shown)) or "nothing"

    def collect_events(self, epoll):
        """An optional event counts only if every wait returns it, as if it were level-triggered."""
        rounds = [self.ready_events(epoll) for _ in range(4)]
        return {
            data: events
            for ready in rounds
            for data, events in ready.items()
            if not self.edges.is_optional(data >> 8) or all(data in it for it in rounds)
        }

    def ready_events(self, epoll):
        events = (libc.EpollEvent * 64)()
        count = call("epoll_wait", self.epolls[epoll], events, len(events), 0)
        return {event.data: event.events for event in events[:count]}


def received(count, room):
    """The checksum covers the whole buffer, so it shows a write beyond the count too."""
    return f"{count} crc={zlib.crc32(room.raw):08x}"
