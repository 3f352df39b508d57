"""A call that waits on a wildcard socket, which under `ipx run` serves both IP and IPX."""

import ctypes
import os
import select
import signal
import socket
import struct

import peer
from support import BlockedCall, case, expect, libc, outcome, udp, wait_readable

PORT = 5000
IP_RECVERR = 11


def bound_udp():
    sock = udp()
    sock.bind(("", PORT))
    return sock


def accept_once(fd):
    """Calls libc directly, because Python retries after a signal."""
    if (connection := libc.accept(fd, None, None)) < 0:
        raise OSError(ctypes.get_errno(), "accept")
    return connection


@case()
def timeout_holds_while_the_error_queue_has_a_report():
    sock = bound_udp()
    sock.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
    sock.setsockopt(
        socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, 200_000)
    )
    sock.sendto(b"x", ("127.0.0.1", 9))
    expect(outcome(sock.recv, 9), "ECONNREFUSED")
    expect(outcome(sock.recv, 9), "EAGAIN")
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, bytes(16))
    call = BlockedCall(sock.recv, 9)
    peer.ask("send", PORT)
    expect(call.result(), peer.GREETING)


@case()
def close_and_a_restarting_signal_end_accept():
    signal.signal(signal.SIGUSR1, lambda *_: None)
    signal.siginterrupt(signal.SIGUSR1, False)
    fd = socket.create_server(("", PORT)).detach()
    call = BlockedCall(accept_once, fd)
    os.close(fd)
    signal.pthread_kill(call.ident, signal.SIGUSR1)
    expect(call.result(), "EBADF")
    socket.create_server(("", PORT))


@case(install=("sigset", "sysv_signal"))
def an_old_style_handler_interrupts_accept(install):
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Any harmless C function will do as the handler.
    getattr(libc, install)(signal.SIGUSR1, libc.getpid)
    listener = socket.create_server(("", PORT))
    call = BlockedCall(accept_once, listener.fileno())
    signal.pthread_kill(call.ident, signal.SIGUSR1)
    expect(call.result(), "EINTR")


@case()
def setgid_in_another_thread_does_not_interrupt_accept():
    listener = socket.create_server(("", PORT))
    call = BlockedCall(accept_once, listener.fileno())
    # glibc applies this to the other threads by sending each a signal.
    os.setgid(0)
    peer.ask("call", PORT)
    expect(os.read(call.result(), 9), peer.GREETING)


@case()
def oneshot_fires_once_through_a_copy_of_the_instance():
    sock, epoll = bound_udp(), select.epoll()
    copy = select.epoll.fromfd(os.dup(epoll.fileno()))
    copy.register(sock, select.EPOLLIN | select.EPOLLONESHOT)
    peer.ask("send", PORT)
    wait_readable(sock)
    udp().sendto(b"x", ("127.0.0.1", PORT))
    expect(epoll.poll(0), [(sock.fileno(), select.EPOLLIN)])
    expect(epoll.poll(0), [])


@case()
def each_of_many_instances_reports_a_client_until_the_close():
    listener = socket.create_server(("", PORT))
    instances = [select.epoll() for _ in range(20)]
    for epoll in instances:
        epoll.register(listener, select.EPOLLIN)
    peer.ask("call", PORT)
    wait_readable(listener)
    expect([len(epoll.poll(0)) for epoll in instances], [1] * 20)
    listener.close()
    expect([epoll.poll(0) for epoll in instances], [[]] * 20)


@case(close=("close", "close_range", "closefrom"))
def accept_continues_after_another_thread_closes_the_listener(close):
    fd = socket.create_server(("", PORT)).detach()
    call = BlockedCall(accept_once, fd)
    # The second round must spare whatever keeps the listener open after the first.
    for _ in range(2):
        getattr(libc, close)(fd, ctypes.c_uint(-1), 0)
    peer.ask("call", PORT)
    expect(os.read(call.result(), 9), peer.GREETING)
