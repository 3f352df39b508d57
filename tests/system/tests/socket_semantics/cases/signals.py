"""O_ASYNC and the owner, set before the socket has an address, hold once it has one."""

import fcntl
import os
import signal

import peer
from support import PATIENCE, case, expect, tcp, udp

PORT = 5000


def signal_driven(sock):
    # The thread that watches for a hang may not have blocked it yet.
    signal.signal(signal.SIGIO, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
    fcntl.fcntl(sock, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(sock, fcntl.F_SETFL, os.O_ASYNC)
    return sock


def expect_signal_after(sock, action):
    expect(fcntl.fcntl(sock, fcntl.F_GETOWN), os.getpid())
    expect(fcntl.fcntl(sock, fcntl.F_GETFL) & os.O_ASYNC, os.O_ASYNC)
    # The end of a handshake may have raised one already.
    signal.sigtimedwait([signal.SIGIO], 0.1)
    action()
    assert signal.sigtimedwait([signal.SIGIO], PATIENCE), "no SIGIO came"


@case(make=(tcp, udp))
def data_raises_sigio(make):
    sock = signal_driven(make())
    sock.connect(peer.echo_address())
    expect_signal_after(sock, lambda: sock.send(b"x"))


@case()
def caller_raises_sigio():
    listener = signal_driven(tcp())
    listener.bind(("", PORT))
    listener.listen()
    expect_signal_after(listener, lambda: peer.ask("call", PORT))
