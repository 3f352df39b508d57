"""Listens on port 80, accepts one connection, and shares the connection with a child."""

import os
import signal
import socket
from pathlib import Path

listener = socket.create_server(("", 80))
print("listening", flush=True)
connection, _ = listener.accept()
if os.fork() == 0:
    listener.close()
    # The name ends in an escape character, which `ipx sockets` must not print raw.
    Path("/proc/self/comm").write_text("child\x1b")
    print("child", os.getpid(), flush=True)
signal.pause()
