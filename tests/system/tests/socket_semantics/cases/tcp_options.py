"""The options that tune TCP. No check depends on the machine being fast."""

import select
import socket
import struct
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
        # The daemon answers a request before it sends segments. After a round trip on another
        # connection, it has done both.
        info(sock, NOTSENT_BYTES)
        other.send(b"y")
        expect(other.recv(9), b"y")
        expect(info(sock, NOTSENT_BYTES), 0)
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
