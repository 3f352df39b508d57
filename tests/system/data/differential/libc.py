"""The C library's socket calls. Python's own would add calls of their own, and retry."""

import ctypes
import os
import platform
import socket
import struct
from ctypes import byref, c_int, c_size_t, c_uint32, c_uint64, c_void_p

# The global scope, in which a preloaded library comes first.
LIBC = ctypes.CDLL(None, use_errno=True)
ADDRESS_ROOM = 128


class Iovec(ctypes.Structure):
    _fields_ = [("base", c_void_p), ("len", c_size_t)]


class Msghdr(ctypes.Structure):
    _fields_ = [
        ("name", c_void_p),
        ("namelen", c_uint32),
        ("iov", c_void_p),
        ("iovlen", c_size_t),
        ("control", c_void_p),
        ("controllen", c_size_t),
        ("flags", c_int),
    ]


class EpollEvent(ctypes.Structure):
    _pack_ = 4 if platform.machine() == "x86_64" else 8
    _fields_ = [("events", c_uint32), ("data", c_uint64)]


def call(name, *arguments):
    result = getattr(LIBC, name)(*arguments)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


class Address:
    """A buffer in which a call returns an address."""

    def __init__(self):
        self.buffer = ctypes.create_string_buffer(ADDRESS_ROOM)
        self.len = c_uint32(ADDRESS_ROOM)

    def arguments(self):
        return self.buffer, byref(self.len)

    def unpack(self):
        """The host and port, or None if it is not a whole IP address."""
        raw = self.buffer.raw
        family, port = struct.unpack_from("H", raw)[0], int.from_bytes(raw[2:4], "big")
        if (family, self.len.value) == (socket.AF_INET, 16):
            return socket.inet_ntop(family, raw[4:8]), port
        if (family, self.len.value) == (socket.AF_INET6, 28):
            return socket.inet_ntop(family, raw[8:24]), port
        return None


def pack_address(host, port):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    head = struct.pack("H", family) + port.to_bytes(2, "big")
    packed = socket.inet_pton(family, host)
    if family == socket.AF_INET:
        return head + packed + bytes(8)
    return head + bytes(4) + packed + bytes(4)


def name_of(fd, function="getsockname"):
    """The host and port of one end, or None."""
    address = Address()
    failed = getattr(LIBC, function)(fd, *address.arguments())
    return None if failed else address.unpack()


def two_parts(buffer, size):
    start, half = ctypes.addressof(buffer), size // 2
    return (Iovec * 2)((start, half), (start + half, size - half))


def get_option(fd, level, name, count=1):
    value = (c_int * count)()
    size = c_uint32(ctypes.sizeof(value))
    call("getsockopt", fd, level, name, value, byref(size))
    return list(value)


def set_option(fd, level, name, *values):
    value = (c_int * len(values))(*values)
    return call("setsockopt", fd, level, name, value, ctypes.sizeof(value))


def ioctl(fd, request, value=0):
    value = c_int(value)
    call("ioctl", fd, ctypes.c_ulong(request), byref(value))
    return value.value
