"""One thread closes a descriptor that another waits on, and opens a file under its number.

The waiting call must end as it does on Linux, and leave that file untouched.
"""

import os
import signal
import socket

import peer
from support import BlockedCall, address_of, case, connect_once, expect, libc, tcp, udp

PORT = 5000


def reuse(fd):
    os.close(fd)
    file = os.open("/dev/null", os.O_RDWR)
    if file != fd:
        os.dup2(file, fd)


def expect_the_file(fd):
    expect(os.readlink(f"/proc/self/fd/{fd}"), "/dev/null")
    expect(os.write(fd, b"for the file"), 12)
    expect(os.read(fd, 99), b"")


@case()
def interrupted_connect_leaves_the_file():
    signal.signal(signal.SIGUSR1, lambda *_: None)
    fd = tcp().detach()
    call = BlockedCall(connect_once, fd, address_of("SILENT"), 80)
    reuse(fd)
    signal.pthread_kill(call.ident, signal.SIGUSR1)
    expect(call.result(), "EINTR")
    expect_the_file(fd)


@case()
def connect_goes_on_and_leaves_the_file():
    sock = tcp()
    copy = sock.dup()
    fd = sock.detach()
    call = BlockedCall(connect_once, fd, address_of("SILENT"), 80)
    reuse(fd)
    copy.shutdown(socket.SHUT_RDWR)
    # Which error it is depends on the release of Linux.
    assert call.result() in ("ECONNRESET", "EPIPE"), call.result()
    expect_the_file(fd)


@case()
def accept_returns_its_client_and_leaves_the_file():
    fd = socket.create_server(("", PORT)).detach()
    call = BlockedCall(libc.accept, fd, None, None)
    reuse(fd)
    # The call that waits keeps the listener open.
    peer.ask("call", PORT)
    expect_the_file(fd)
    assert call.result() not in (-1, fd), call.result()
    sock = socket.socket(fileno=call.result())
    expect((sock.getpeername()[0], sock.recv(9)), (address_of("PEER"), peer.GREETING))
    expect_the_file(fd)


@case()
def udp_read_returns_its_datagram_and_leaves_the_file():
    sock = udp()
    sock.bind(("", PORT))
    fd = sock.detach()
    call = BlockedCall(os.read, fd, 999)
    reuse(fd)
    peer.ask("send", PORT)
    expect(call.result(), peer.GREETING)
    expect_the_file(fd)
