"""Listens on a low port as root. As nobody, it then tries a high port and a low one."""

import os
import socket

socket.create_server(("", 80))
os.setuid(65534)
socket.create_server(("", 1024))
print("only the last fails", flush=True)
socket.create_server(("", 81))
