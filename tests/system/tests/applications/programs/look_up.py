"""Looks up the name in the argument with each of the C library's functions, and prints the results."""

import ctypes
import errno
import socket
import sys

name = sys.argv[1]
for family in socket.AF_UNSPEC, socket.AF_INET, socket.AF_INET6:
    found = socket.getaddrinfo(
        name, 80, family, socket.SOCK_STREAM, flags=socket.AI_CANONNAME
    )
    addresses = sorted(entry[4][0] for entry in found)
    print(found[0][3].rstrip("."), *addresses)
print(socket.gethostbyname_ex(name))
for address in socket.gethostbyname(name), addresses[0]:
    print(socket.getnameinfo((address, 80), socket.NI_NAMEREQD)[0])

# Call the NSS module directly, with a misaligned buffer of each size. It must not write past the
# end. It either succeeds (status 1), or asks for a larger buffer (status -2, with ERANGE).
module = ctypes.CDLL("libnss_ipx.so.2")
outcomes = set()
for size in range(0, 100, 3):
    entry, memory = (
        ctypes.create_string_buffer(64),
        ctypes.create_string_buffer(b"x" * 200),
    )
    error, host_error = ctypes.c_int(), ctypes.c_int()
    buffer = ctypes.byref(memory, 1), ctypes.c_size_t(size)
    errors = ctypes.byref(error), ctypes.byref(host_error)
    outcomes.add(
        (
            module._nss_ipx_gethostbyname_r(name.encode(), entry, *buffer, *errors),
            error.value,
        )
    )
    assert memory.raw[1 + size : 200] == b"x" * (199 - size)
assert outcomes == {(-2, errno.ERANGE), (1, 0)}, outcomes
