"""A server that a test controls: it evaluates each line of stdin as a Python expression.

For each line it prints the value or the system's error message, and then "#" and the line's number.
The expressions call the functions below.
"""

# Python imports this codec at the first use of a host name, which is too late after chroot.
import encodings.idna  # noqa: F401
import os
import socket
import sys
import threading

# The sockets that `enter_jail` opens, and the address of its peer.
listener = connected = peer = None


def udp(port):
    server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    server.bind(("", port))
    return server


def tcp(port, host=""):
    return socket.create_server((host, port))


def echo(server):
    while True:
        data, sender = server.recvfrom(100)
        server.sendto(data, sender)


def greet(server):
    while True:
        server.accept()[0].send(b"hello")


def serve(server, work):
    threading.Thread(target=work, args=[server], daemon=True).start()


def reopen_port(port, count):
    """Binds and closes the port for UDP and for TCP, `count` times in a row."""
    for _ in range(count):
        udp(port).close()
        tcp(port).close()


def enter_jail(peer_name):
    """Opens three sockets, and then loses access to the daemon's control socket."""
    global listener, connected, peer
    peer = socket.gethostbyname(peer_name)
    listener = tcp(79)
    serve(listener, greet)
    serve(udp(7), echo)
    connected = udp(0)
    connected.connect((peer, 5000))
    os.chroot("/usr/share")
    os.setuid(65534)


for number, line in enumerate(sys.stdin):
    try:
        value = eval(line)
    except OSError as error:
        value = error.strerror
    print(f"{value}\n#{number}", flush=True)
