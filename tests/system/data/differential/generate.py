"""Chooses each call by a seed and by the state that the kernel's sockets are in.

It sends no urgent data, whose timing differs on a node. It never sets SO_REUSEPORT, because
the kernel chooses among those sockets by a hash with a random key.
"""

import random
import re

import libc
from calls import EPOLLS, RECEIVES, SENDS, SLOTS
from names import FIXED_PORTS, OPTIONS
from states import family_of_clients, role

# The number of calls in a sequence.
LENGTH = 120

# How often each kind of call is made on a socket in each state. The other kinds have their weight
# in USUAL, which is never 0, so that calls which must fail are made too.
WEIGHTS = {
    ("tcp", "unbound"): {"bind": 14, "listen": 6, "connect": 30},
    ("tcp", "closed"): {"listen": 20, "connect": 10, "receive": 8, "close": 8},
    ("tcp", "listening"): {"accept": 4, "rebind": 2},
    ("tcp", "connected"): {"send": 30, "receive": 8, "shutdown": 5, "close": 5},
    ("udp", "unbound"): {"bind": 25, "connect": 8, "send": 12},
    ("udp", "bound"): {"send": 25, "receive": 5, "connect": 6, "close": 3, "rebind": 2},
    ("udp", "connected"): {"send": 25, "receive": 5, "connect": 8, "close": 3},
}
USUAL = dict.fromkeys("bind listen connect accept send receive shutdown".split(), 1)
USUAL |= {"close": 2, "copy": 4, "flags": 3, "get": 4, "set": 4, "name": 4}
USUAL |= {"poll": 2, "epoll": 7}

SETTINGS = [
    *["SO_REUSEADDR 1", "SO_LINGER 1 0"] * 3,
    *["SO_REUSEADDR 0", "SO_LINGER 0 0", "SO_KEEPALIVE 1", "SO_BROADCAST 1"],
    *["SO_SNDBUF 100000", "SO_RCVBUF 100000", "IP_TTL 9", "IP_TOS 16"],
    *["TCP_NODELAY 1", "TCP_NODELAY 0", "TCP_KEEPIDLE 777", "TCP_KEEPCNT 0"],
    *["IPV6_V6ONLY 1", "IPV6_V6ONLY 0", "IPV6_UNICAST_HOPS 9"],
]
READABLE = [name for name in OPTIONS if not name.endswith("BUF")] + ["SO_ERROR"] * 6


class Given:
    """Replays a fixed list of calls instead of choosing them."""

    def __init__(self, lines):
        self.lines = list(lines)

    def next(self, _calls, _is_child):
        return self.lines.pop(0) if self.lines else None


class Seeded:
    def __init__(self, seed, without):
        self.random = random.Random(seed)
        self.without = without
        self.left = LENGTH
        self.planned = []
        self.registered = []
        self.protocols = self.pick(["tcp"], ["tcp"], ["udp"], ["tcp", "udp"])
        self.families = self.pick("4", "6", "46")

    def next(self, calls, is_child):
        while self.left > 0:
            self.left -= 1
            self.planned = self.planned or self.plan(calls, is_child).split("; ")
            line = self.planned.pop(0)
            if not (self.without and re.search(self.without, line)):
                return line
        return None

    def pick(self, *choices):
        return self.random.choice(choices)

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, names, probability):
        return "+".join(n for n in names.split() if self.chance(probability)) or "0"

    def plan(self, calls, is_child):
        free = [slot for slot in SLOTS if slot not in calls.slots]
        if self.chance(0.2 if is_child else 0.025):
            return "exit" if is_child else "fork"
        if len(calls.slots) < 2 or (len(free) > 2 and self.chance(0.15)):
            return self.socket(calls, free[0])
        if self.registered and self.chance(0.12):
            return f"epoll_wait {self.pick(*self.registered)[1]}"
        slot = self.pick(*sorted(calls.slots))
        state = role(calls.slots[slot])
        weights = USUAL | WEIGHTS[calls.slots[slot].protocol, state]
        if calls.poll(slot, "IN").startswith("IN"):
            weights |= {"accept": 90} if state == "listening" else {"receive": 30}
        if not free:
            weights |= {"close": 25, "accept": 0, "copy": 0}
        [kind] = self.random.choices(list(weights), list(weights.values()))
        return getattr(self, kind)(calls, slot, free[0] if free else None)

    def socket(self, calls, slot):
        protocol, family = self.pick(*self.protocols), self.pick(*self.families)
        lines = [f"socket {slot} {protocol} {family} {self.socket_flags()}"]
        if family == "6" and self.chance(0.4):
            lines.append(f"setsockopt {slot} IPV6_V6ONLY 1")
        if self.chance(0.25):
            lines.append(f"setsockopt {slot} SO_REUSEADDR 1")
        if self.chance(0.2):
            lines.append(self.epoll_ctl(slot, self.epoll_instance(), "ADD"))
        has_listener = any(role(it) == "listening" for it in calls.slots.values())
        if protocol == "tcp" and not has_listener and self.chance(0.7):
            lines += [f"bind {slot} {self.local(family)}", f"listen {slot}"]
        return "; ".join(lines)

    def socket_flags(self):
        return self.some("NONBLOCK CLOEXEC", 0.4)

    def local(self, family):
        hosts = ["any4", "any4", "own4"]
        if family == "6":
            hosts = ["any6"] * 4 + ["own6", "mapped"]
        return f"{self.pick(*hosts)}:{self.pick('0', *FIXED_PORTS)}"

    def remote(self, calls, slot):
        own = calls.slots[slot]
        states = ["listening"] if own.protocol == "tcp" else ["bound", "connected"]
        servers = [
            name
            for name, other in sorted(calls.slots.items())
            if other.protocol == own.protocol and role(other) in states
        ]
        family, port = self.pick("4", "6"), self.pick(*FIXED_PORTS)
        if servers and self.chance(0.85):
            server = self.pick(*servers)
            port = f"@{server}"
            if self.chance(0.8):
                family = family_of_clients(calls.slots[server])
        if self.chance(0.03):
            return f"{self.pick('own4', 'own6', 'mapped')}:{port}"
        if own.family == "4":
            return f"own4:{port}"
        return f"{'mapped' if family == '4' else 'own6'}:{port}"

    def bind(self, calls, slot, _free):
        return f"bind {slot} {self.local(calls.slots[slot].family)}"

    def rebind(self, calls, slot, _free):
        host, port = self.local(calls.slots[slot].family).split(":")
        held = calls.addresses.symbols[libc.name_of(calls.fd(slot))[1]]
        return f"rebind {slot} {host}:{held if held in FIXED_PORTS else port}"

    def listen(self, _calls, slot, _free):
        return f"listen {slot}"

    def connect(self, calls, slot, _free):
        if calls.slots[slot].protocol == "udp" and self.chance(0.25):
            return f"connect {slot} unspec"
        return f"connect {slot} {self.remote(calls, slot)}"

    def accept(self, _calls, slot, free):
        flags = self.socket_flags()
        return self.pick(f"accept {slot} {free}", f"accept4 {slot} {free} {flags}")

    def send(self, calls, slot, _free):
        own = calls.slots[slot]
        is_connected = role(own) == "connected"
        needs_address = own.protocol == "udp" and not is_connected
        name = self.pick(*SENDS, *["sendto", "sendmsg"] * 8 * needs_address)
        size = self.pick(0, 1, 1, 7, 7, 100, 100, 100, 1400, 1400, 3000, 9000)
        if own.protocol == "udp" and self.chance(0.03):
            size = 70_000
        if name.startswith("write"):
            return f"{name} {slot} {size}"
        line = f"{name} {slot} {size} {self.some('DONTWAIT NOSIGNAL', 0.3)}"
        if name == "send":
            return line
        has_address = self.chance(0.95 if needs_address else 0.3)
        return f"{line} {self.remote(calls, slot) if has_address else 'none'}"

    def receive(self, _calls, slot, _free):
        name, size = self.pick(*RECEIVES), self.pick(0, 1, 5, 100, 2000, 2000, 50_000)
        if name.startswith("read"):
            return f"{name} {slot} {size}"
        return f"{name} {slot} {size} {self.some('PEEK DONTWAIT TRUNC WAITALL', 0.25)}"

    def shutdown(self, _calls, slot, _free):
        return f"shutdown {slot} {self.pick('RD', 'WR', 'WR', 'RDWR')}"

    def close(self, _calls, slot, _free):
        self.registered = [
            it for it in self.registered if it[0] != slot or self.chance(0.3)
        ]
        linger = f"setsockopt {slot} SO_LINGER 1 0; " * self.chance(0.15)
        return f"{linger}close {slot}"

    def copy(self, calls, slot, free):
        return self.pick(
            f"dup {slot} {free}",
            f"dup2 {slot} {self.pick(*sorted(calls.slots))}",
            f"dupfd {slot} {free} {self.pick('F_DUPFD', 'F_DUPFD_CLOEXEC')}",
            f"scm_rights {slot} {self.pick(slot, free)}",
        )

    def flags(self, _calls, slot, _free):
        return self.pick(
            f"getfl {slot}",
            f"getfd {slot}",
            f"setfl {slot} {self.pick('NONBLOCK', '0')}",
            f"setfd {slot} {self.pick(0, 1)}",
            f"fionbio {slot} {self.pick(0, 1)}",
            f"fionread {slot}",
        )

    def get(self, _calls, slot, _free):
        return f"getsockopt {slot} {self.pick(*READABLE)}"

    def set(self, _calls, slot, _free):
        return f"setsockopt {slot} {self.pick(*SETTINGS)}"

    def name(self, _calls, slot, _free):
        return f"{self.pick('getsockname', 'getpeername')} {slot}"

    def poll(self, calls, slot, _free):
        return self.pick(
            f"poll {slot} {self.some('IN PRI OUT RDHUP', 0.5)}",
            f"select {slot} {self.pick(*sorted(calls.slots))}",
        )

    def epoll_instance(self):
        return self.pick(EPOLLS[0], *EPOLLS)

    def epoll(self, _calls, slot, _free):
        epoll = self.epoll_instance()
        likely = (
            ["MOD", "MOD", "DEL"] if (slot, epoll) in self.registered else ["ADD"] * 3
        )
        return self.epoll_ctl(slot, epoll, self.pick("ADD", "MOD", "DEL", *likely * 4))

    def epoll_ctl(self, slot, epoll, operation):
        if operation == "ADD":
            self.registered.append((slot, epoll))
        events = self.some("IN OUT RDHUP", 0.65) + self.pick(
            "", "", "+ET", "+ET", "+ONESHOT"
        )
        return f"epoll_ctl {slot} {epoll} {operation} {events}"
