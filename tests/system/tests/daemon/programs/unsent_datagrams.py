"""Fills one UDP socket after another on a slow link, and prints how many it could open, and why no more."""

import contextlib
import errno
import socket

sockets = []
try:
    for _ in range(100):
        sender = socket.socket(type=socket.SOCK_DGRAM)
        sender.connect(("2a.020000000002.ipx", 9))
        sockets.append(sender)
        with contextlib.suppress(BlockingIOError):
            for _ in range(100):
                sender.send(bytes(20_000), socket.MSG_DONTWAIT)
except OSError as error:
    print(len(sockets), errno.errorcode[error.errno])
