"""SO_SNDBUF and SO_RCVBUF limit the buffered data. Each bound is far above what Linux holds."""

import select
import socket

import peer
from support import address_of, case, events, outcome, tcp, udp, wait_readable

SMALL = 4096
PORT = 5000


@case(set_when=("before_connect", "after_connect"))
def small_send_buffer_takes_little(set_when):
    sock = tcp()
    if set_when == "before_connect":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SMALL)
    sock.connect((address_of("PEER"), peer.NEVER_READS))
    if set_when == "after_connect":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SMALL)
    taken = 0
    for _ in range(1000):
        sent = outcome(sock.send, bytes(SMALL), socket.MSG_DONTWAIT)
        if sent != "EAGAIN":
            taken += sent
        elif not events(sock, select.POLLOUT, seconds=0.5):
            break
    assert 0 < taken < 100_000, taken


@case()
def small_receive_buffer_is_inherited_and_holds_little():
    listener = tcp()
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SMALL)
    listener.bind(("", PORT))
    listener.listen()
    peer.ask("fill", PORT)
    sock, _ = listener.accept()
    wait_readable(sock)
    held = len(sock.recv(10_000_000, socket.MSG_PEEK))
    assert 0 < held < 30_000, held


@case()
def small_receive_buffer_drops_most_of_a_burst():
    sock = udp()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SMALL)
    sock.bind(("", PORT))
    peer.ask("burst", PORT)
    wait_readable(sock)
    held = 0
    while held < peer.BURST and events(sock, select.POLLIN, seconds=0.2):
        sock.recv(1000)
        held += 1
    assert held < peer.BURST // 4, held
