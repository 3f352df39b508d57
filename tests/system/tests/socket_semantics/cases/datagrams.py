"""Every way to read or write a UDP socket carries the datagram, and nothing else."""

import ctypes
import os
import socket

import peer
from support import case, eventually, expect, libc, outcome, udp, wait_readable

DATA = b"hello"

libc.fdopen.restype = ctypes.c_void_p


def stream_of(sock, mode):
    return ctypes.c_void_p(libc.fdopen(os.dup(sock.fileno()), mode))


def fread(sock):
    # stdio reads until it has as much as was asked for, or a read fails.
    sock.setblocking(False)
    data = ctypes.create_string_buffer(999)
    count = libc.fread(data, 1, len(data), stream_of(sock, b"r"))
    return data.raw[:count]


def preadv2(sock):
    data = bytearray(999)
    count = os.preadv(sock.fileno(), [data], -1, os.RWF_NOWAIT)
    return data[:count]


def fwrite(sock):
    stream = stream_of(sock, b"w")
    expect(
        (libc.fwrite(DATA, 1, len(DATA), stream), libc.fflush(stream)), (len(DATA), 0)
    )


def pwritev2(sock):
    expect(os.pwritev(sock.fileno(), [DATA], -1, os.RWF_NOWAIT), len(DATA))


def connected():
    sock = udp()
    sock.connect(peer.echo_address())
    return sock


@case(read=(fread, preadv2))
def connected_socket_is_read_by(read):
    sock = connected()
    sock.send(DATA)
    wait_readable(sock)
    expect(read(sock), DATA)


@case(read=(fread, preadv2))
def unconnected_socket_is_read_by(read):
    sock = udp()
    sock.sendto(DATA, peer.echo_address())
    wait_readable(sock)
    expect(read(sock), DATA)


@case(write=(fwrite, pwritev2))
def connected_socket_is_written_by(write):
    sock = connected()
    write(sock)
    wait_readable(sock)
    expect(sock.recv(999), DATA)


@case()
def datagrams_still_arrive_after_shutdown_for_reading():
    sock = connected()
    sock.shutdown(socket.SHUT_RD)
    sock.connect(peer.echo_address())
    sock.send(DATA)
    # The socket now always polls as readable, and a read gives nothing until the echo is there.
    eventually(
        "the echo arrives", lambda: outcome(sock.recv, 9, socket.MSG_DONTWAIT) == DATA
    )


@case()
def reuseaddr_after_bind_lets_a_second_socket_share_the_port():
    first, second = udp(), udp()
    first.bind(("", 5000))
    for sock in first, second:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    second.bind(("", 5000))
    peer.ask("send", 5000)
    expect(second.recv(9), peer.GREETING)


@case()
def connected_socket_on_loopback_cannot_send_to_another_host():
    sock = udp()
    sock.bind(("127.0.0.1", 5000))
    sock.connect(("127.0.0.1", 5001))
    assert outcome(sock.sendto, DATA, peer.echo_address()) in ("EINVAL", "ENETUNREACH")
