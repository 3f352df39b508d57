"""Connects to an absent node while SIGALRM arrives every 10 ms, and prints the error.

connect_with_signals.py interrupt|restart TIMEOUT_MS
"""

import ctypes
import os
import signal
import socket
import struct
import sys

# SIGALRM must be the only signal that has a handler.
signal.signal(signal.SIGINT, signal.SIG_DFL)
signal.signal(signal.SIGALRM, lambda *_: None)
signal.siginterrupt(signal.SIGALRM, sys.argv[1] == "interrupt")

host = socket.inet_aton(socket.gethostbyname("2a.020000000009.ipx"))
sockaddr_in = struct.pack("=H", socket.AF_INET) + struct.pack("!H4s8x", 1, host)
sock = socket.socket()
sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(sys.argv[2]))

signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
# Python's own connect hides EINTR, so call the C function.
ctypes.CDLL(None, use_errno=True).connect(sock.fileno(), sockaddr_in, len(sockaddr_in))
signal.setitimer(signal.ITIMER_REAL, 0)
print(os.strerror(ctypes.get_errno()))
