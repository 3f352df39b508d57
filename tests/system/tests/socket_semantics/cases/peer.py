"""The other host: an echo server, a server that never reads, and one that connects back on request."""

import socket
import threading

from support import address_of, expect, outcome, tcp, udp

# The ports of those three servers, and a port on which nothing listens.
ECHO, NEVER_READS, REQUESTS = 7, 9, 9000
CLOSED = 1

GREETING = b"hello"
BURST = 200

MOST_CONNECTIONS = 100
MOST_MESSAGES = 10_000


def echo_address(version=4):
    return address_of("PEER", version), ECHO


def ask(action, port, version=4):
    """Asks the peer to apply one of its ACTIONS to a port of the case's host, and waits until it has."""
    with socket.create_connection((address_of("PEER"), REQUESTS)) as request:
        request.sendall(f"{action} {version} {port}\n".encode())
        expect(request.makefile().readline(), "done\n")


def call(version, address):
    sock = tcp(version)
    sock.connect(address)
    sock.sendall(GREETING)
    return sock


def fill(version, address):
    """Writes until the receiver has taken nothing more for a while."""
    sock = tcp(version)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    sock.connect(address)
    sock.settimeout(0.5)
    try:
        sock.sendall(bytes(10_000_000))
    except TimeoutError:
        pass
    return sock


def send(version, address):
    sock = udp(version)
    sock.sendto(GREETING, address)
    return sock


def burst(version, address):
    sock = udp(version)
    for _ in range(BURST):
        sock.sendto(bytes(1000), address)
    return sock


ACTIONS = {action.__name__: action for action in (call, fill, send, burst)}

# The sockets stay open for as long as the case runs.
held = []


def obey(request):
    """Serves one request from `ask`. "OWN" is the case's host, even in this process."""
    action, version, port = request.makefile().readline().split()
    address = address_of("OWN", int(version)), int(port)
    made = outcome(ACTIONS[action], int(version), address)
    held.append(made)
    request.sendall(f"{made if isinstance(made, str) else 'done'}\n".encode())


def echo_stream(sock):
    for _ in range(MOST_MESSAGES):
        if not (data := sock.recv(65536)):
            break
        sock.sendall(data)
    sock.close()


def echo_datagrams(sock):
    for _ in range(MOST_MESSAGES):
        sock.sendto(*sock.recvfrom(65536))


def accept_all(listener, handler):
    for _ in range(MOST_CONNECTIONS):
        threading.Thread(target=handler, args=[listener.accept()[0]]).start()


def serve():
    threads = []
    for port, handler in (
        (ECHO, echo_stream),
        (NEVER_READS, held.append),
        (REQUESTS, obey),
    ):
        listener = tcp()
        if port == NEVER_READS:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        listener.bind(("", port))
        listener.listen()
        threads.append(threading.Thread(target=accept_all, args=[listener, handler]))
    both_families = udp(6)
    both_families.bind(("", ECHO))
    threads.append(threading.Thread(target=echo_datagrams, args=[both_families]))
    for thread in threads:
        thread.start()
    print("serving", flush=True)
    # No thread can be started once the main one has ended.
    for thread in threads:
        thread.join()
