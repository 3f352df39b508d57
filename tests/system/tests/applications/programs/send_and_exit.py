"""Sends 4 MiB to node 2, and exits without closing the socket.

First it closes the descriptors that it inherited from `ipx run`, or forks and lets the parent exit.

send_and_exit.py close-descriptors|orphan
"""

import os
import socket
import sys

match sys.argv[1]:
    case "close-descriptors":
        os.closerange(3, 1024)
    case "orphan":
        # The child continues once the parent has exited, which closes the pipe.
        reader, writer = os.pipe()
        if os.fork():
            os._exit(0)
        os.close(writer)
        os.read(reader, 1)
    case other:
        sys.exit(f"unknown mode {other}")

sock = socket.create_connection(("2a.020000000002.ipx", 9))
sock.sendall(b"x" * (4 << 20))
os._exit(0)
