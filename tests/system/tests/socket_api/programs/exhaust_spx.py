"""Starts SPX connections to an absent node until one fails. Prints the count and the error."""

import ctypes
import errno
import os
import socket
import struct

PORT, NETWORK, NODE = 0x8060, 0x2A, 0x020000000009

# Python cannot encode an IPX address, so call the C functions.
libc = ctypes.CDLL(None, use_errno=True)
family = struct.pack("=H", socket.AF_IPX)
address = family + struct.pack("!HI6s2x", PORT, NETWORK, NODE.to_bytes(6, "big"))
for count in range(1000):
    fd = libc.socket(socket.AF_IPX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK, 0)
    libc.connect(fd, address, len(address))
    if ctypes.get_errno() != errno.EINPROGRESS:
        break
print(count, os.strerror(ctypes.get_errno()))
