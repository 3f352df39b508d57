"""An echo service on TCP and UDP port 7."""

import contextlib
import socket
import threading


def echo_stream(connection):
    with connection, contextlib.suppress(ConnectionError):
        while data := connection.recv(65536):
            connection.sendall(data)


def echo_datagrams():
    while True:
        datagrams.sendto(*datagrams.recvfrom(65536))


listener = socket.create_server(("", 7))
datagrams = socket.socket(type=socket.SOCK_DGRAM)
datagrams.bind(("", 7))
threading.Thread(target=echo_datagrams).start()
print("ready", flush=True)
while True:
    threading.Thread(target=echo_stream, args=[listener.accept()[0]]).start()
