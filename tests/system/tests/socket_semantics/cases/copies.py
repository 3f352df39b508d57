"""A copy of a descriptor is the same socket, whatever is done to either of them later."""

import multiprocessing
import os
import select
import socket
import struct
from socket import socket as Socket

import peer
from support import (
    BlockedCall,
    address_of,
    case,
    events,
    expect,
    libc,
    outcome,
    tcp,
    udp,
    wait_readable,
)

PORT = 5000
MOST_CALLS = 100


class Here:
    """A descriptor of this process. `do` calls a function with its socket."""

    def __init__(self, sock):
        self.sock = sock

    def do(self, function, *arguments):
        return outcome(function, self.sock, *arguments)


class InChild:
    """Like `Here`, for a descriptor of a child process, which gets it by calling `obtain`."""

    def __init__(self, obtain):
        self.pipe, theirs = multiprocessing.Pipe()
        if os.fork() == 0:
            self.pipe.close()
            held = Here(obtain())
            theirs.send("ready")
            try:
                for _ in range(MOST_CALLS):
                    theirs.send(held.do(*theirs.recv()))
            except EOFError:
                os._exit(0)
        theirs.close()

    def ready(self):
        expect(self.pipe.recv(), "ready")
        return self

    def do(self, *call):
        self.pipe.send(call)
        return self.pipe.recv()


# Each of these returns a socket opened by `make`, and a duplicate of it.


def dup(make):
    sock = make()
    return Here(sock), Here(sock.dup())


def fork(make):
    sock = make()
    return Here(sock), InChild(lambda: sock).ready()


def scm_rights(make):
    ours, theirs = socket.socketpair()
    child = InChild(lambda: Socket(fileno=socket.recv_fds(theirs, 1, 1)[1][0]))
    sock = make()
    socket.send_fds(ours, [b"x"], [sock.fileno()])
    return Here(sock), child.ready()


def for_each_copy(function):
    """Marks a case that runs for each way to copy, once with each descriptor acting first."""
    return case(copy=(dup, fork, scm_rights), first=("original", "copy"))(function)


def in_order(both, first):
    return both if first == "original" else both[::-1]


def bound_tcp():
    sock = tcp()
    sock.bind(("", PORT))
    return sock


def accept_and_read(listener):
    sock, client_address = listener.accept()
    return client_address[0], sock.recv(9)


def poll_and_receive(sock):
    """The wait comes first, as in an event loop, so no failed call precedes it."""
    wait_readable(sock)
    return sock.recv(9, socket.MSG_DONTWAIT)


def expect_echo_through(one, other):
    expect(other.do(Socket.send, b"x"), 1)
    expect(one.do(Socket.recv, 9), b"x")
    expect(other.do(Socket.getpeername), peer.echo_address())
    expect(other.do(Socket.getsockname), one.do(Socket.getsockname))


@for_each_copy
def tcp_connect_connects_both(copy, first):
    one, other = in_order(copy(tcp), first)
    expect(one.do(Socket.connect, peer.echo_address()), None)
    expect_echo_through(one, other)
    expect(other.do(Socket.connect, peer.echo_address()), "EISCONN")


@for_each_copy
def udp_connect_connects_both(copy, first):
    one, other = in_order(copy(udp), first)
    expect(one.do(Socket.connect, peer.echo_address()), None)
    expect_echo_through(one, other)


@for_each_copy
def tcp_bind_and_listen_make_both_listen(copy, first):
    one, other = in_order(copy(tcp), first)
    expect(one.do(Socket.bind, ("", PORT)), None)
    expect(one.do(Socket.listen), None)
    peer.ask("call", PORT)
    expect(other.do(accept_and_read), (address_of("PEER"), peer.GREETING))
    expect(other.do(Socket.getsockname), ("0.0.0.0", PORT))


@for_each_copy
def listen_after_an_earlier_bind_makes_both_listen(copy, first):
    one, other = in_order(copy(bound_tcp), first)
    expect(one.do(Socket.listen), None)
    peer.ask("call", PORT)
    expect(other.do(Socket.getsockopt, socket.SOL_SOCKET, socket.SO_ACCEPTCONN), 1)
    expect(other.do(accept_and_read), (address_of("PEER"), peer.GREETING))


@for_each_copy
def udp_bind_binds_both(copy, first):
    one, other = in_order(copy(udp), first)
    expect(one.do(Socket.bind, ("", PORT)), None)
    peer.ask("send", PORT)
    expect(other.do(Socket.recv, 9), peer.GREETING)
    expect(other.do(Socket.getsockname), ("0.0.0.0", PORT))


@case(copy=(dup, fork, scm_rights), make=(tcp, udp))
def poll_on_the_copy_sees_data(copy, make):
    original, other = copy(make)
    expect(original.do(Socket.connect, peer.echo_address()), None)
    expect(original.do(Socket.send, b"x"), 1)
    expect(other.do(poll_and_receive), b"x")


@case(copy=(dup, fork, scm_rights))
def one_binds_to_its_own_address_and_the_other_listens(copy):
    original, other = copy(tcp)
    expect(original.do(Socket.bind, (address_of("OWN"), PORT)), None)
    expect(other.do(Socket.getsockname), (address_of("OWN"), PORT))
    expect(other.do(Socket.listen), None)
    peer.ask("call", PORT)
    expect(original.do(accept_and_read), (address_of("PEER"), peer.GREETING))


@case(copy=(dup, fork, scm_rights))
def connection_outlasts_the_descriptor_that_made_it(copy):
    original, other = copy(tcp)
    expect(original.do(Socket.connect, peer.echo_address()), None)
    expect(original.do(Socket.close), None)
    expect_echo_through(other, other)


def start_connecting(sock, address):
    """Makes a non-blocking attempt, and waits until it has ended."""
    sock.setblocking(False)
    expect(outcome(sock.connect, address), "EINPROGRESS")
    events(sock, select.POLLOUT)


@for_each_copy
def success_of_connect_is_reported_once_in_all(copy, first):
    def connected():
        sock = tcp()
        start_connecting(sock, peer.echo_address())
        return sock

    one, other = in_order(copy(connected), first)
    expect(one.do(Socket.connect, peer.echo_address()), None)
    expect(other.do(Socket.connect, peer.echo_address()), "EISCONN")


@case(copy=(dup, fork, scm_rights), looks=(True, False), last=("blocks", "polls"))
def attempts_after_non_blocking_refusals_connect_both(copy, looks, last):
    """With `looks`, the copy is used between the attempts."""
    one, other = copy(tcp)
    closed = (address_of("PEER"), peer.CLOSED)
    for _ in range(3):
        expect(one.do(start_connecting, closed), None)
        expect(one.do(Socket.connect, closed), "ECONNREFUSED")
        if looks:
            expect(other.do(Socket.getpeername), "ENOTCONN")
    if last == "polls":
        expect(one.do(start_connecting, peer.echo_address()), None)
    expect(one.do(Socket.setblocking, True), None)
    if last == "blocks":
        expect(one.do(Socket.connect, closed), "ECONNREFUSED")
        expect(one.do(Socket.connect, peer.echo_address()), None)
    expect_echo_through(one, other)


def abandon(sock):
    """Starts an attempt that gets no answer, and ends it with `AF_UNSPEC`."""
    sock.setblocking(False)
    expect(outcome(sock.connect, (address_of("SILENT"), PORT)), "EINPROGRESS")
    disconnect(sock)


def be_refused(sock):
    closed = (address_of("PEER"), peer.CLOSED)
    start_connecting(sock, closed)
    expect(outcome(sock.connect, closed), "ECONNREFUSED")


@case(copy=(dup, fork), fail=(be_refused, abandon), then=("ip", "peer"))
def copies_stay_one_socket_after_a_failed_attempt(copy, fail, then):
    one, other = copy(bound_tcp)
    expect(one.do(fail), None)
    expect(one.do(Socket.setblocking, True), None)
    if then == "ip":
        server = socket.create_server(("127.0.0.1", 0))
        expect(one.do(Socket.connect, server.getsockname()), None)
        expect(other.do(Socket.send, b"x"), 1)
        accepted, client_address = server.accept()
        expect((accepted.recv(9), client_address[1]), (b"x", PORT))
        one.do(Socket.close)
        other.do(Socket.close)
        expect(events(accepted, select.POLLIN), select.POLLIN)
    else:
        expect(one.do(Socket.connect, peer.echo_address()), None)
        expect_echo_through(one, other)


def disconnect(sock):
    expect(libc.connect(sock.fileno(), bytes(16), 16), 0)


def disconnected(copy):
    """A connection's descriptor that has been disconnected, and a copy from before that."""
    one, other = copy(lambda: socket.create_connection(peer.echo_address()))
    expect_echo_through(one, other)
    expect(one.do(disconnect), None)
    return one, other


def refused(copy):
    """A descriptor whose attempt was refused, and a copy from during that attempt."""
    closed = (address_of("PEER"), peer.CLOSED)

    def connecting():
        sock = tcp()
        start_connecting(sock, closed)
        return sock

    one, other = copy(connecting)
    expect(one.do(Socket.connect, closed), "ECONNREFUSED")
    expect(one.do(Socket.setblocking, True), None)
    return one, other


@case(copy=(dup, fork), end=(disconnected, refused), first=("original", "copy"))
def closing_both_ends_a_later_ip_connection_at_once(copy, end, first):
    one, other = end(copy)
    server = socket.create_server(("127.0.0.1", 0))
    expect(one.do(Socket.connect, server.getsockname()), None)
    accepted, _ = server.accept()
    epoll = select.epoll()
    epoll.register(one.sock, select.EPOLLOUT)
    expect(len(epoll.poll(0)), 1)
    for descriptor in in_order((one, other), first):
        descriptor.do(Socket.close)
    expect(epoll.poll(0), [])
    wait_readable(accepted)
    expect(accepted.recv(9), b"")


@case(end=(disconnected, refused))
def closing_both_frees_a_port_that_was_bound_later(end):
    one, other = end(dup)
    expect(one.do(Socket.bind, ("127.0.0.1", PORT)), None)
    other.do(Socket.close)
    one.do(Socket.close)
    expect(outcome(tcp().bind, ("127.0.0.1", PORT)), None)


@case(copy=(dup, fork, scm_rights), call=("recv", "send"))
def copy_sees_a_disconnect_as_a_reset(copy, call):
    _, other = disconnected(copy)
    arguments = (Socket.recv, 9) if call == "recv" else (Socket.send, b"x")
    expect(other.do(*arguments), "ECONNRESET")


@case(reader=("same_descriptor", "duplicate"))
def a_disconnect_fails_a_blocked_read(reader):
    sock = socket.create_connection(peer.echo_address())
    read = BlockedCall((sock.dup() if reader == "duplicate" else sock).recv, 9)
    disconnect(sock)
    # Which of the two errors Linux gives depends on its release.
    assert read.result() in ("ECONNRESET", "EPIPE"), read.result()


@case(copy=(dup, fork, scm_rights), end=(disconnected, refused))
def ended_copy_cannot_write_and_does_not_prevent_a_connect(copy, end):
    one, other = end(copy)
    assert other.do(events, select.POLLOUT) & select.POLLHUP
    assert other.do(Socket.send, b"x") in ("ECONNRESET", "EPIPE")
    expect(one.do(Socket.connect, peer.echo_address()), None)
    expect_echo_through(one, one)


@for_each_copy
def copy_that_saw_the_attempt_fail_follows_a_connect_over_ip(copy, first):
    one, other = in_order(copy(tcp), first)
    closed = (address_of("PEER"), peer.CLOSED)
    expect(one.do(start_connecting, closed), None)
    expect(other.do(Socket.getpeername), "ENOTCONN")
    expect(one.do(Socket.connect, closed), "ECONNREFUSED")
    expect(one.do(Socket.setblocking, True), None)
    server = socket.create_server(("127.0.0.1", PORT))
    expect(one.do(Socket.connect, server.getsockname()), None)
    expect(other.do(Socket.getpeername), server.getsockname())


@case()
def epoll_forgets_a_once_shared_connection_when_it_closes():
    sock, epoll = tcp(), select.epoll()
    copy = sock.dup()
    sock.connect(peer.echo_address())
    epoll.register(sock, select.EPOLLOUT)
    copy.close()
    sock.close()
    expect(epoll.poll(0), [])


@case()
def shared_socket_can_bind_after_a_non_blocking_refusal():
    sock, closed = tcp(), (address_of("PEER"), peer.CLOSED)
    # After a dup, the preload library treats the socket as shared.
    sock.dup().close()
    start_connecting(sock, closed)
    expect(outcome(sock.connect, closed), "ECONNREFUSED")
    sock.setblocking(True)
    sock.bind(("", PORT))
    sock.connect(peer.echo_address())
    expect(sock.getsockname(), (address_of("OWN"), PORT))


@for_each_copy
def second_attempt_after_a_refusal_connects_both(copy, first):
    one, other = in_order(copy(tcp), first)
    expect(one.do(Socket.connect, (address_of("PEER"), peer.CLOSED)), "ECONNREFUSED")
    expect(one.do(Socket.connect, peer.echo_address()), None)
    expect_echo_through(one, other)


@case()
def refused_socket_is_an_ordinary_ip_socket_again():
    server, sock = socket.create_server(("127.0.0.1", PORT)), tcp()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    # After a fork, the preload library must assume that another process shares the socket.
    if (child := os.fork()) == 0:
        os._exit(0)
    os.waitpid(child, 0)
    expect(outcome(sock.connect, (address_of("PEER"), peer.CLOSED)), "ECONNREFUSED")
    sock.connect(server.getsockname())
    accepted, _ = server.accept()
    with select.epoll() as epoll:
        epoll.register(sock, select.EPOLLOUT)
        sock.close()
        expect(epoll.poll(0), [])
    expect(outcome(accepted.recv, 1), "ECONNRESET")


@case(copy=(dup, fork))
def port_is_free_once_a_refused_socket_has_closed(copy):
    one, other = copy(bound_tcp)
    expect(one.do(Socket.connect, (address_of("PEER"), peer.CLOSED)), "ECONNREFUSED")
    one.do(Socket.close)
    other.do(Socket.close)
    bound_tcp()


@case()
def every_child_may_listen_after_one_bind():
    sock = bound_tcp()
    children = [InChild(lambda: sock).ready() for _ in range(2)]
    expect([child.do(Socket.listen) for child in children], [None, None])
    for child in children:
        local = socket.create_connection(("127.0.0.1", PORT))
        local.sendall(b"local")
        expect(child.do(accept_and_read), ("127.0.0.1", b"local"))
        peer.ask("call", PORT)
        expect(child.do(accept_and_read), (address_of("PEER"), peer.GREETING))
