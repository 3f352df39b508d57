"""Installs a seccomp filter, and executes the command in the remaining arguments.

The first argument says for what the filter kills the process:

nothing              no system call
sockets              creating or inspecting a socket
shared_descriptors   creating a process that shares its parent's descriptors
"""

import ctypes
import os
import platform
import struct
import sys

LOAD, JUMP_IF_EQUAL, JUMP_IF_ANY_BIT, RETURN = 0x20, 0x15, 0x45, 0x06
NUMBER, FIRST_ARGUMENT = 0, 16
KILL, ALLOW = (RETURN, 0, 0, 0x8000_0000), (RETURN, 0, 0, 0x7FFF_0000)
PR_SET_NO_NEW_PRIVS, PR_SET_SECCOMP, SECCOMP_MODE_FILTER = 38, 22, 2

# The numbers of `clone`, and of `socket`, `getsockname` and `getsockopt`.
CLONE, *SOCKET_CALLS = {
    "x86_64": (56, 41, 51, 55),
    "aarch64": (220, 198, 204, 209),
}[platform.machine()]

rules = [(LOAD, 0, 0, NUMBER)]
is_outer_filter = sys.argv[1] == "shared_descriptors"
if not is_outer_filter:
    for call in SOCKET_CALLS if sys.argv[1] == "sockets" else []:
        rules += [(JUMP_IF_EQUAL, 0, 1, call), KILL]
    # As sandboxes do, keep the control connection from the child.
    for fd in os.listdir("/proc/self/fd"):
        if int(fd) > 2 and os.path.exists(f"/proc/self/fd/{fd}"):
            os.set_inheritable(int(fd), False)
else:
    CLONE_FILES = 0x400
    rules += [(JUMP_IF_EQUAL, 0, 3, CLONE), (LOAD, 0, 0, FIRST_ARGUMENT)]
    rules += [(JUMP_IF_ANY_BIT, 0, 1, CLONE_FILES), KILL]
rules.append(ALLOW)

code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *it) for it in rules))
program = struct.pack("HP", len(rules), ctypes.addressof(code))
# For an outer filter, use the C library's own `prctl`, so that the preload library sees nothing.
libc = ctypes.CDLL("libc.so.6" if is_outer_filter else None)
assert libc.prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert libc.prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program) == 0
os.execvp(sys.argv[2], sys.argv[2:])
