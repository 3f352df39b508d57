"""Binds UDP sockets until one fails, prints the count and the error, and waits for stdin to end."""

import resource
import socket
import sys

_, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
held = []
try:
    while len(held) < 5000:
        sock = socket.socket(type=socket.SOCK_DGRAM)
        sock.bind(("", 0))
        held.append(sock)
except OSError as error:
    print(len(held), error.strerror, flush=True)
sys.stdin.read()
