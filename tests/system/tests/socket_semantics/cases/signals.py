"""O_ASYNC and F_SETOWN still apply after the socket connects or binds, if they were set before."""

import fcntl
import os
import signal

import peer
from support import TIMEOUT, case, expect, tcp, udp

PORT = 5000


def signal_driven(sock):
    # faulthandler's timeout thread may not have blocked SIGIO yet, and without a handler the signal
    # would end the process.
    signal.signal(signal.SIGIO, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
    fcntl.fcntl(sock, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(sock, fcntl.F_SETFL, os.O_ASYNC)
    return sock


def expect_signal_after(sock, action):
    expect(fcntl.fcntl(sock, fcntl.F_GETOWN), os.getpid())
    expect(fcntl.fcntl(sock, fcntl.F_GETFL) & os.O_ASYNC, os.O_ASYNC)
    # The end of a handshake may have raised a SIGIO already.
    signal.sigtimedwait([signal.SIGIO], 0.1)
    action()
    assert signal.sigtimedwait([signal.SIGIO], TIMEOUT), "no SIGIO came"


@case(make=(tcp, udp))
def data_raises_sigio(make):
    sock = signal_driven(make())
    sock.connect(peer.echo_address())
    expect_signal_after(sock, lambda: sock.send(b"x"))


@case()
def client_raises_sigio():
    listener = signal_driven(tcp())
    listener.bind(("", PORT))
    listener.listen()
    expect_signal_after(listener, lambda: peer.ask("call", PORT))
