"""The options that tune TCP. No check depends on the machine being fast."""

import ctypes
import errno
import fcntl
import os
import select
import socket
import struct
import tempfile
import termios
import time

import peer
from support import (
    address_of,
    case,
    events,
    eventually,
    expect,
    outcome,
    tcp,
    wait_readable,
)

PORT = 5000

# Offsets in `struct tcp_info`.
NOTSENT_BYTES, SND_WND = 144, 228

SO_MAX_PACING_RATE = 47


def set_option(sock, name, value):
    sock.setsockopt(socket.IPPROTO_TCP, name, value)


def info(sock, offset):
    """Reads a field of TCP_INFO. On a node, it also waits until earlier calls are handled."""
    raw = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
    return struct.unpack_from("I", raw, offset)[0]


def listener_with(name, value):
    listener = tcp()
    set_option(listener, name, value)
    listener.bind(("", PORT))
    listener.listen()
    return listener


def client():
    return socket.create_connection((address_of("OWN"), PORT))


def unacknowledged(sock):
    return struct.unpack("i", fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)))[0]


def expect_all_sent(sock, other):
    """The daemon answers a request before it sends segments. After a round trip on the other
    connection, it has done both."""
    info(sock, NOTSENT_BYTES)
    other.send(b"y")
    expect(other.recv(9), b"y")
    expect(info(sock, NOTSENT_BYTES), 0)


def corked():
    sock = socket.create_connection(peer.echo_address())
    set_option(sock, socket.TCP_NODELAY, 1)
    set_option(sock, socket.TCP_CORK, 1)
    expect(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CORK), 1)
    return sock


@case()
def cork_holds_a_small_write_but_not_for_ever():
    sock = corked()
    start = time.monotonic()
    sock.send(b"x")
    expect(sock.recv(9), b"x")
    # Linux holds corked data for 200 ms.
    assert time.monotonic() - start > 0.15


@case(flush=("uncork_and_cork", "no_delay"))
def flush_leaves_nothing_corked(flush):
    sock, other = corked(), socket.create_connection(peer.echo_address())
    for _ in range(50):
        sock.send(b"x")
        if flush == "no_delay":
            set_option(sock, socket.TCP_NODELAY, 1)
        else:
            set_option(sock, socket.TCP_CORK, 0)
            set_option(sock, socket.TCP_CORK, 1)
        expect_all_sent(sock, other)
        expect(sock.recv(9), b"x")


@case()
def syn_count_ends_a_connect():
    sock = tcp()
    set_option(sock, socket.TCP_SYNCNT, 1)
    expect(outcome(sock.connect, (address_of("SILENT"), PORT)), "ETIMEDOUT")


@case()
def negative_linger2_resets_a_peer_that_stays_open():
    listener = socket.create_server(("", PORT))
    sock = client()
    accepted, _ = listener.accept()
    set_option(sock, socket.TCP_LINGER2, -1)
    sock.close()
    eventually("the reset arrives", lambda: events(accepted, 0, 0) & select.POLLHUP)


@case()
def listeners_window_clamp_bounds_the_first_window():
    """Later windows are not compared, because Linux's auto-tuning overwrites the clamp."""
    with listener_with(socket.TCP_WINDOW_CLAMP, 8192):
        window = info(client(), SND_WND)
    assert 0 < window <= 8192, window


@case()
def deferred_accept_waits_for_data():
    listener = listener_with(socket.TCP_DEFER_ACCEPT, 60)
    sock = client()
    expect(events(listener, select.POLLIN, seconds=0.3), 0)
    sock.send(b"x")
    expect(listener.accept()[0].recv(9), b"x")


@case()
def deferred_accept_takes_a_silent_client_after_the_time():
    listener = listener_with(socket.TCP_DEFER_ACCEPT, 1)
    start = time.monotonic()
    sock = client()
    wait_readable(listener)
    assert time.monotonic() - start > 0.9
    listener.accept()[0].send(b"x")
    expect(sock.recv(9), b"x")


@case()
def a_cork_does_not_hold_an_earlier_write():
    sock, other = (socket.create_connection(peer.echo_address()) for _ in range(2))
    set_option(sock, socket.TCP_NODELAY, 1)
    for _ in range(50):
        sock.send(b"x")
        set_option(sock, socket.TCP_CORK, 1)
        expect_all_sent(sock, other)
        expect(sock.recv(9), b"x")
        set_option(sock, socket.TCP_CORK, 0)


@case(last=("send", "sendfile"))
def a_write_without_msg_more_leaves_nothing_held(last):
    sock, other = (socket.create_connection(peer.echo_address()) for _ in range(2))
    set_option(sock, socket.TCP_NODELAY, 1)
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(b"y")
        for _ in range(50):
            sock.send(b"x", socket.MSG_MORE)
            if last == "send":
                sock.send(b"y")
            else:
                os.sendfile(sock.fileno(), file.fileno(), 0, 1)
            expect_all_sent(sock, other)
            expect(sock.recv(2, socket.MSG_WAITALL), b"xy")


@case(first=("send", "splice"))
def the_write_after_msg_more_does_not_wait_for_a_delayed_ack(first):
    """Nagle's algorithm is on, and the receiver delays its ACKs."""
    listener = listener_with(socket.TCP_QUICKACK, 0)
    sock, other = client(), socket.create_connection(peer.echo_address())
    accepted, _ = listener.accept()
    pipe_out, pipe_in = os.pipe()
    for _ in range(10):
        set_option(accepted, socket.TCP_QUICKACK, 0)
        info(accepted, NOTSENT_BYTES)
        if first == "send":
            sock.send(b"x", socket.MSG_MORE)
        else:
            os.write(pipe_in, b"x")
            os.splice(pipe_out, sock.fileno(), 1, flags=os.SPLICE_F_MORE)
        info(sock, NOTSENT_BYTES)
        sock.send(b"y")
        expect_all_sent(sock, other)
        expect(accepted.recv(2, socket.MSG_WAITALL), b"xy")
        accepted.send(b"z")
        expect(sock.recv(9), b"z")
    expect(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY), 0)


def set_around_connect(level, name, value, set_when, address):
    sock = tcp()
    if set_when == "before_connect":
        sock.setsockopt(level, name, value)
    sock.connect(address)
    if set_when == "after_connect":
        sock.setsockopt(level, name, value)
    expect(sock.getsockopt(level, name), value)
    return sock


@case(set_when=("before_connect", "after_connect"))
def pacing_rate_slows_a_transfer(set_when):
    """Linux does not pace its first ten segments, so the transfer takes at least 0.7 s."""
    option = socket.SOL_SOCKET, SO_MAX_PACING_RATE, 60_000
    sock = set_around_connect(*option, set_when, peer.echo_address())
    start = time.monotonic()
    sock.sendall(bytes(60_000))
    expect(len(sock.recv(60_000, socket.MSG_WAITALL)), 60_000)
    assert time.monotonic() - start > 0.5


@case(set_when=("before_connect", "after_connect"))
def unsent_data_is_limited_until_the_mark_is_cleared(set_when):
    def fill():
        for taken in range(0, 10_000_000, 1000):
            if not events(sock, select.POLLOUT, seconds=0.3):
                break
            sock.send(bytes(1000))
        return taken

    option = socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2048
    sock = set_around_connect(*option, set_when, (address_of("PEER"), peer.NEVER_READS))
    # The peer's buffer takes less than 10,000 bytes, and a node's pair less than 70,000.
    assert 0 < (taken := fill()) < 2048 + 80_000, taken
    set_option(sock, socket.TCP_NOTSENT_LOWAT, 0)
    expect(events(sock, select.POLLOUT), select.POLLOUT)


@case()
def the_lowest_unsent_mark_still_lets_a_transfer_finish():
    option = socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1
    sock = set_around_connect(*option, "after_connect", peer.echo_address())
    for _ in range(10):
        expect(events(sock, select.POLLOUT), select.POLLOUT)
        sock.sendall(bytes(50_000))
        expect(len(sock.recv(50_000, socket.MSG_WAITALL)), 50_000)


@case()
def a_reader_without_the_library_sees_a_reset_despite_an_unsent_mark():
    listener = socket.create_server(("", PORT))
    option = socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 16384
    sock = set_around_connect(*option, "before_connect", (address_of("OWN"), PORT))
    accepted, _ = listener.accept()
    sock.sendall(bytes(15_000))
    expect(len(accepted.recv(15_000, socket.MSG_WAITALL)), 15_000)
    accepted.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    accepted.close()
    assert events(sock, select.POLLIN) & select.POLLERR
    # A handle for the C library finds its own `read`, and not the preloaded one.
    read = ctypes.CDLL("libc.so.6", use_errno=True).read
    result = read(sock.fileno(), ctypes.create_string_buffer(1), 1)
    expect((result, ctypes.get_errno()), (-1, errno.ECONNRESET))


@case(peers="ipx")
def af_ipx_takes_a_pacing_rate_before_it_listens():
    sock = socket.socket(socket.AF_IPX, socket.SOCK_STREAM)
    option = socket.SOL_SOCKET, SO_MAX_PACING_RATE
    expect(sock.getsockopt(*option), tcp().getsockopt(*option))
    sock.setsockopt(*option, 60_000)
    expect(sock.getsockopt(*option), 60_000)
    sock.listen()
    expect(sock.getsockopt(*option), 60_000)
    expect(sock.getsockopt(socket.SOL_SOCKET, socket.SO_DOMAIN), socket.AF_IPX)


@case()
def quick_ack_reads_as_the_current_mode():
    sock = socket.create_connection(peer.echo_address())
    set_option(sock, socket.TCP_QUICKACK, 1)

    def delays_acks():
        sock.send(b"x")
        sock.recv(9)
        return not sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK)

    eventually("requests and responses turn the mode off", delays_acks)


@case()
def a_queued_connection_keeps_the_options_that_it_inherited():
    """More clients connect than fit in a listener's pair, so some wait in the stack."""

    def configure(number):
        set_option(listener, socket.TCP_KEEPCNT, number)
        timeout = struct.pack("ll", number, 0)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeout)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, number)

    def configuration(sock):
        timeout = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, 16)
        return {
            sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT),
            struct.unpack("ll", timeout)[0],
            sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT),
        }

    listener, clients = tcp(), []
    configure(20)
    listener.bind(("", PORT))
    listener.listen(128)
    for number, count in (21, 70), (22, 3):
        clients += [client() for _ in range(count)]
        # The listener's end is established once it has acknowledged data.
        clients[-1].send(b"x")
        eventually("the byte is acknowledged", lambda: unacknowledged(clients[-1]) == 0)
        configure(number)
    inherited = [configuration(listener.accept()[0]) for _ in clients]
    expect(inherited, [{20}] * 70 + [{21}] * 3)
