"""TCP's urgent data."""

import ctypes
import platform
import select
import socket
import struct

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


def kill_on_socketpair():
    """Installs a seccomp filter that kills the process if it calls `socketpair`."""
    number = {"x86_64": 53, "aarch64": 199}[platform.machine()]
    load_number, jump_if_equal, return_ = 0x20, 0x15, 0x06
    kill_process, allow = 0x8000_0000, 0x7FFF_0000
    rules = [
        (load_number, 0, 0, 0),
        (jump_if_equal, 0, 1, number),
        (return_, 0, 0, kill_process),
        (return_, 0, 0, allow),
    ]
    code = ctypes.create_string_buffer(
        b"".join(struct.pack("HBBI", *it) for it in rules)
    )
    program = struct.pack("HP", len(rules), ctypes.addressof(code))
    set_no_new_privs, set_seccomp, mode_filter = 38, 22, 2
    expect(libc.prctl(set_no_new_privs, 1, 0, 0, 0), 0)
    expect(libc.prctl(set_seccomp, mode_filter, program), 0)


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


@case()
def a_flood_of_urgent_bytes_reaches_an_inline_reader_in_order():
    receiver, sender = receiver_and_sender(inline=True)
    data = bytes(range(250)) * 4
    for byte in data:
        sender.send(bytes([byte]), socket.MSG_OOB)
    sender.close()
    expect(receiver.makefile("rb").read(), data)


@case(reads_urgent=(False, True))
def an_urgent_byte_just_before_the_fin_leaves_a_clean_end(reads_urgent):
    receiver, sender = receiver_and_sender()
    sender.sendall(b"data!", socket.MSG_OOB)
    sender.shutdown(socket.SHUT_WR)
    expect(events(receiver, select.POLLRDHUP), select.POLLRDHUP)
    if reads_urgent:
        expect(receiver.recv(1, socket.MSG_OOB), b"!")
    expect(receiver.makefile("rb").read(), b"data")
    receiver.close()
    expect(sender.recv(9), b"")


@case()
def an_urgent_write_survives_a_seccomp_filter():
    receiver, sender = receiver_and_sender(inline=True)
    kill_on_socketpair()
    sender.sendall(b"data!", socket.MSG_OOB)
    expect(receiver.recv(4, socket.MSG_WAITALL) + receiver.recv(1), b"data!")
    # Python would otherwise call `getsockname`, which asks the daemon, to warn of an open socket.
    sender.close()
    receiver.close()
