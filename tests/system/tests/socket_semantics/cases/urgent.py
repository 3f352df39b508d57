"""TCP's urgent data."""

import select
import socket

from support import address_of, case, events, expect, libc, outcome, tcp

PORT = 5000


def is_at_mark(sock):
    return libc.sockatmark(sock.fileno()) == 1


def receiver_and_sender(inline=False):
    listener = tcp()
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, inline)
    listener.bind(("", PORT))
    listener.listen()
    sender = socket.create_connection((address_of("OWN"), PORT))
    return listener.accept()[0], sender


@case(inline=(False, True), before=(1, 20_000))
def the_last_byte_of_an_urgent_write_is_marked(inline, before):
    receiver, sender = receiver_and_sender(inline)
    expect(outcome(receiver.recv, 1, socket.MSG_OOB), "EINVAL")
    sender.sendall(bytes(before) + b"!", socket.MSG_OOB)
    sender.sendall(b"after")
    sender.shutdown(socket.SHUT_WR)
    expect(events(receiver, select.POLLRDHUP), select.POLLRDHUP)
    expect(events(receiver, select.POLLPRI), select.POLLPRI)
    expect(is_at_mark(receiver), False)
    expect(receiver.recv(100_000), bytes(before))
    expect(is_at_mark(receiver), True)
    if inline:
        expect(outcome(receiver.recv, 1, socket.MSG_OOB), "EINVAL")
    else:
        expect(receiver.recvmsg(9, 0, socket.MSG_OOB)[::2], (b"!", socket.MSG_OOB))
    expect(receiver.recv(9), b"!after" if inline else b"after")
    expect(events(receiver, select.POLLPRI, seconds=0), 0)
    expect(receiver.recv(9), b"")


@case()
def an_urgent_write_that_fails_marks_nothing():
    receiver, sender = receiver_and_sender()
    expect(libc.send(sender.fileno(), None, 1, socket.MSG_OOB), -1)
    sender.sendall(b"plain")
    expect(receiver.recv(5, socket.MSG_WAITALL), b"plain")
