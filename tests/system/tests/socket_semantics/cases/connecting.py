"""A socket whose peer has not answered yet. "SILENT" is a host that never answers."""

import select
import socket

import peer
from support import (
    TIMEOUT,
    BlockedCall,
    address_of,
    case,
    connect_once,
    events,
    expect,
    outcome,
    tcp,
)

TCP_SYN_SENT, TCP_CLOSE = 2, 7


def state(sock):
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0]


def in_another_thread(sock):
    return BlockedCall(connect_once, sock.fileno(), address_of("SILENT"), 80)


def without_blocking(sock):
    sock.setblocking(False)
    expect(
        outcome(connect_once, sock.fileno(), address_of("SILENT"), 80), "EINPROGRESS"
    )


@case(connect=(in_another_thread, without_blocking))
def socket_shows_as_connecting(connect):
    sock = tcp()
    connect(sock)
    expect(events(sock, select.POLLIN | select.POLLOUT, seconds=0), 0)
    expect(state(sock), TCP_SYN_SENT)
    expect(outcome(sock.getpeername), "ENOTCONN")
    host, port = sock.getsockname()
    expect((host, port != 0), (address_of("OWN"), True))
    expect(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), 0)
    expect(outcome(sock.recv, 1, socket.MSG_DONTWAIT), "EAGAIN")
    expect(outcome(sock.listen), "EINVAL")
    sock.setblocking(False)
    expect(outcome(connect_once, sock.fileno(), address_of("SILENT"), 80), "EALREADY")


@case(connect=(in_another_thread, without_blocking))
def send_takes_nothing_yet(connect):
    sock = tcp()
    connect(sock)
    expect(outcome(sock.send, b"x", socket.MSG_DONTWAIT), "EAGAIN")


@case()
def shutdown_ends_a_blocked_connect():
    sock = tcp()
    call = in_another_thread(sock)
    sock.shutdown(socket.SHUT_RDWR)
    # Which error it is depends on the release of Linux.
    assert call.result() in ("ECONNRESET", "EPIPE"), call.result()


@case()
def shutdown_ends_an_attempt_that_nobody_waits_for():
    sock = tcp()
    without_blocking(sock)
    sock.shutdown(socket.SHUT_RDWR)
    assert events(sock, select.POLLOUT) & select.POLLHUP
    expect(state(sock), TCP_CLOSE)
    expect(outcome(sock.getpeername), "ENOTCONN")


@case()
def refused_socket_keeps_its_options_and_takes_more():
    sock = tcp()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 77)
    sock.setblocking(False)
    expect(outcome(sock.connect, (address_of("PEER"), peer.CLOSED)), "EINPROGRESS")
    assert events(sock, select.POLLOUT) & select.POLLHUP
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 5)
    expect(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE), 77)
    expect(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT), 5)


@case(bound_to=("wildcard", "own_address"))
def second_attempt_keeps_the_port_and_the_options(bound_to):
    sock, closed = tcp(), (address_of("PEER"), peer.CLOSED)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 77)
    sock.bind(("" if bound_to == "wildcard" else address_of("OWN"), 5000))
    sock.setblocking(False)
    expect(outcome(sock.connect, closed), "EINPROGRESS")
    events(sock, select.POLLOUT)
    expect(outcome(sock.connect, closed), "ECONNREFUSED")
    sock.setblocking(True)
    sock.connect(peer.echo_address())
    expect(sock.getsockname(), (address_of("OWN"), 5000))
    expect(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE), 77)


@case()
def a_second_listen_raises_the_backlog():
    listener = tcp()
    listener.bind(("", 5000))
    listener.listen(1)
    listener.listen(1000)
    # Nothing is accepted, so each `connect` completes only if the backlog has room.
    clients = [tcp() for _ in range(300)]
    for client in clients:
        client.settimeout(TIMEOUT)
        expect(outcome(client.connect, (address_of("OWN"), 5000)), None)


@case()
def no_route_is_reported_at_once():
    sock = tcp()
    sock.setblocking(False)
    for _ in range(3):
        expect(outcome(sock.connect, (address_of("UNROUTED"), 80)), "ENETUNREACH")
    expect(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), 0)
    expect(outcome(sock.connect, peer.echo_address()), "EINPROGRESS")
    expect(events(sock, select.POLLOUT), select.POLLOUT)
