"""The program cannot close the descriptors that the library opens for itself."""

import ctypes
import os

from support import case, expect, libc, udp

FIRST_HIDDEN = 900

libc.fdopen.restype = ctypes.c_void_p


def hidden():
    return [fd for fd in map(int, os.listdir("/proc/self/fd")) if fd >= FIRST_HIDDEN]


def fclose(fd):
    stream = libc.fdopen(fd, b"r") or libc.fdopen(fd, b"w")
    expect(libc.fclose(ctypes.c_void_p(stream)), 0)


@case("ipx", close=(os.close, fclose))
def they_stay_open(close):
    sock = udp()
    sock.bind(("", 5000))
    before = hidden()
    assert before
    for fd in before:
        close(fd)
    expect(hidden(), before)
