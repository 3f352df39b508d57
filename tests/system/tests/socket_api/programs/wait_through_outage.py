"""Waits on idle listeners in every way at once, while the test kills the daemon.

Prints the calls that returned early, or that began their timeout again after the daemon died.
"""

import ctypes
import select
import socket
import struct
import threading
import time

TIMEOUT = 3
# When the test is told to kill the daemon.
KILL_AFTER = 1.5

libc = ctypes.CDLL(None)
MILLIS, TIMESPEC = 1000 * TIMEOUT, struct.pack("ll", TIMEOUT, 0)
SYS_EPOLL_PWAIT2 = 441


def buffer(initial):
    return ctypes.create_string_buffer(initial, 128)


def pollfd(fd):
    return buffer(struct.pack("ih", fd, select.POLLIN)), 1


def fd_sets(fd):
    return fd + 1, buffer((1 << fd).to_bytes(128, "little")), None, None


def instance(fd):
    epoll = select.epoll()
    epoll.register(fd, select.EPOLLIN)
    return libc.dup(epoll.fileno()), buffer(b""), 1


CALLS = {
    "poll": lambda fd: libc.poll(*pollfd(fd), MILLIS),
    "ppoll": lambda fd: libc.ppoll(*pollfd(fd), TIMESPEC, None),
    "select": lambda fd: libc.select(*fd_sets(fd), buffer(TIMESPEC)),
    "pselect": lambda fd: libc.pselect(*fd_sets(fd), TIMESPEC, None),
    "epoll_wait": lambda fd: libc.epoll_wait(*instance(fd), MILLIS),
    "epoll_pwait": lambda fd: libc.epoll_pwait(*instance(fd), MILLIS, None),
    "epoll_pwait2": lambda fd: libc.epoll_pwait2(*instance(fd), TIMESPEC, None),
    "syscall": lambda fd: libc.syscall(
        SYS_EPOLL_PWAIT2, *instance(fd), TIMESPEC, None, 8
    ),
}


def wait(name, listener):
    start = time.monotonic()
    result = CALLS[name](listener.fileno())
    elapsed = time.monotonic() - start
    if result != 0 or not TIMEOUT <= elapsed < KILL_AFTER + TIMEOUT - 0.2:
        print(name, result, elapsed)


listeners = {name: socket.create_server(("", 0)) for name in CALLS}
for arguments in listeners.items():
    threading.Thread(target=wait, args=arguments).start()
time.sleep(KILL_AFTER)
print("waiting", flush=True)
