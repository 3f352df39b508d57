"""Opens a socket once its stdin ends, and then uses it. By then the test has suspended the daemon.

stopped_daemon.py listen|bind|connect PEER
"""

import errno
import signal
import socket
import sys

PORT = 5000
MOST_CLIENTS = 10_000

# A call may wait up to a second for a stopped daemon. Allow five times that.
SECONDS_TO_OPEN = 5


# Each of these opens its socket before the `yield`, and uses it afterwards.
def listen():
    sock = socket.create_server(("", PORT))
    yield
    for _ in range(MOST_CLIENTS):
        with sock.accept()[0] as client:
            client.sendall(b"hello")


def bind():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("", PORT))
    yield
    for _ in range(MOST_CLIENTS):
        sock.sendto(b"hello", sock.recvfrom(9)[1])


def connect():
    sock = socket.socket()
    sock.setblocking(False)
    assert sock.connect_ex((peer, PORT)) == errno.EINPROGRESS
    yield
    sock.settimeout(100)
    sock.sendall(b"hello")


peer = socket.gethostbyname(sys.argv[2])
print("started", flush=True)
sys.stdin.read()

steps = {"listen": listen, "bind": bind, "connect": connect}[sys.argv[1]]()
signal.alarm(SECONDS_TO_OPEN)
next(steps)
signal.alarm(0)
print("opened", flush=True)
next(steps, None)
