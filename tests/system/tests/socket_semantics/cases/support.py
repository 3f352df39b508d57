"""What the cases share."""

import ctypes
import errno
import functools
import itertools
import os
import select
import socket
import struct
import threading
import time

# In seconds: how long anything may take before it counts as stuck.
TIMEOUT = 20

CASES = {}

libc = ctypes.CDLL(None, use_errno=True)


def case(peers="any", **choices):
    """Marks a case. It runs once for each combination of the choices for its arguments.

    `peers` is "ip" or "ipx" for a case that applies only to that kind of peer.
    """

    def register(function):
        for values in itertools.product(*choices.values()):
            words = (str(getattr(v, "__name__", v)) for v in values)
            name = "::".join([function.__module__, function.__name__, *words])
            arguments = dict(zip(choices, values))
            CASES[name] = functools.partial(function, **arguments), peers
        return function

    return register


def expect(actual, expected):
    assert actual == expected, f"got {actual!r}, and expected {expected!r}"


def outcome(function, *arguments):
    """What the call returns, or the name of its error."""
    try:
        return function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def family_of(version):
    return socket.AF_INET if version == 4 else socket.AF_INET6


def address_of(host, version=4):
    """Looks up OWN (the case's host), PEER (the other host), SILENT (which never answers) or
    UNROUTED (to which there is no route)."""
    name = os.environ[f"{host}{version}"]
    return socket.getaddrinfo(name, None, family_of(version))[0][4][0]


def tcp(version=4):
    return socket.socket(family_of(version), socket.SOCK_STREAM)


def udp(version=4):
    return socket.socket(family_of(version), socket.SOCK_DGRAM)


def events(sock, wanted, seconds=TIMEOUT):
    poll = select.poll()
    poll.register(sock, wanted)
    return sum(mask for _, mask in poll.poll(seconds * 1000))


def wait_readable(sock):
    expect(events(sock, select.POLLIN), select.POLLIN)


def eventually(what, condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.01)


def connect_once(fd, host, port):
    """One `connect` to an IPv4 address. Python's own goes on waiting after a signal."""
    address = struct.pack("=H", socket.AF_INET)
    address += struct.pack("!H4s8x", port, socket.inet_aton(host))
    if libc.connect(fd, address, len(address)) < 0:
        raise OSError(ctypes.get_errno(), "connect")


class BlockedCall(threading.Thread):
    """A call in another thread. The constructor returns once the call is blocked."""

    def __init__(self, function, *arguments):
        super().__init__(daemon=True)
        self.call = functools.partial(outcome, function, *arguments)
        self.returned = []
        self.start()
        eventually("the thread waits", self.stays_asleep)

    def run(self):
        self.returned.append(self.call())

    def stays_asleep(self):
        """A thread also sleeps for a moment when it waits for the interpreter's lock."""
        for _ in range(10):
            time.sleep(0.02)
            assert not self.returned, f"the call did not wait: {self.returned}"
            with open(f"/proc/self/task/{self.native_id}/stat") as stat:
                if stat.read().split()[2] != "S":
                    return False
        return True

    def result(self):
        self.join(TIMEOUT)
        assert self.returned, "the call still waits"
        return self.returned[0]
