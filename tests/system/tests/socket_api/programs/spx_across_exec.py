"""Binds an SPX socket, executes itself, listens on the inherited socket, and runs `ipx sockets`.

spx_across_exec.py PATH_OF_IPX [INHERITED_DESCRIPTOR]
"""

import ctypes
import os
import socket
import struct
import subprocess
import sys

libc = ctypes.CDLL(None)
match sys.argv[1:]:
    case [ipx]:
        fd = libc.socket(socket.AF_IPX, socket.SOCK_SEQPACKET, 0)
        wildcard = struct.pack("=H", socket.AF_IPX) + struct.pack("!H12x", 0x8060)
        assert libc.bind(fd, wildcard, len(wildcard)) == 0
        os.execv(sys.executable, [*sys.orig_argv, str(fd)])
    case [ipx, fd]:
        assert libc.listen(int(fd), 1) == 0
        subprocess.run([ipx, "sockets"], check=True, close_fds=False)
