"""Finishes one connection, then blocks in a write on another until the test kills the daemon.

interrupted_write.py write|sendfile|splice

It prints what a read on the finished connection returns, and whether the write was cut short.
It then reads the broken connection, which must raise an error.
"""

import fcntl
import os
import socket
import sys

SIZE = 100 << 20
SERVER = ("2a.020000000002.ipx", 9)

file = os.memfd_create("zeros")
os.truncate(file, SIZE)
pipe_out, pipe_in = os.pipe()
fcntl.fcntl(pipe_in, fcntl.F_SETPIPE_SZ, 1 << 20)
os.write(pipe_in, bytes(1 << 20))

finished = socket.create_connection(SERVER)
broken = socket.create_connection(SERVER)
finished.sendall(bytes(100_000))
finished.dup().shutdown(socket.SHUT_WR)
print(finished.recv(1), flush=True)

write = {
    "write": lambda fd: os.write(fd, bytes(SIZE)),
    "sendfile": lambda fd: os.sendfile(fd, file, 0, SIZE),
    "splice": lambda fd: os.splice(pipe_out, fd, SIZE),
}[sys.argv[1]]
print(0 < write(broken.fileno()) < SIZE, flush=True)
print(os.read(broken.fileno(), 1))
