"""Opens connections to node 2, and only then writes to them all. Prints the first error."""

import contextlib
import socket
import sys
import time

held = [socket.create_connection(("2a.020000000002.ipx", 80)) for _ in range(40)]
try:
    for _ in range(1000):
        for connection in held:
            with contextlib.suppress(BlockingIOError):
                connection.send(bytes(1 << 19), socket.MSG_DONTWAIT)
        time.sleep(0.05)
except OSError as error:
    print(type(error).__name__, error.strerror, flush=True)
sys.stdin.read()
