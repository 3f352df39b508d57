"""Blocks in a large write. When that returns, prints the result of reading a copy of the socket.

blocked_write.py dup|fork|stdio PEER
"""

import ctypes
import os
import socket
import sys

LENGTH = 100_000_000


def read(fd):
    try:
        return "data" if os.read(fd, 1) else "end-of-file"
    except OSError:
        return "error"


def write():
    try:
        assert os.write(sock.fileno(), bytes(LENGTH)) < LENGTH
    except ConnectionError:
        pass


def dup():
    copy = os.dup(sock.fileno())
    write()
    print(read(copy))


def fork():
    wait, go = os.pipe()
    if os.fork() == 0:
        os.read(wait, 1)
        print(read(sock.fileno()))
        return
    write()
    os.write(go, b"x")
    os.wait()


def stdio():
    libc = ctypes.CDLL(None)
    libc.fdopen.restype = ctypes.c_void_p
    stream = ctypes.c_void_p(libc.fdopen(sock.fileno(), b"r"))
    write()
    assert libc.fgetc(stream) == -1
    print("error" if libc.ferror(stream) else "end-of-file")


sock = socket.create_connection((sys.argv[2], 5000))
{"dup": dup, "fork": fork, "stdio": stdio}[sys.argv[1]]()
