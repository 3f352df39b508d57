"""python-snap7's client and server, as peers for the tests of ISO transport."""

import socket
import sys
import time

import snap7
from snap7.connection import ISOTCPConnection

BLOCK = 1


def serve(host: str, contents: str) -> None:
    """Serves one data block until the test ends it."""
    server = snap7.Server(log=False)
    server.register_area(snap7.SrvArea.DB, BLOCK, bytearray.fromhex(contents))
    server.start_to(socket.gethostbyname(host))
    print("serving", flush=True)
    time.sleep(600)


def read(host: str, size: str) -> None:
    """Prints the start of that block."""
    client = snap7.Client()
    client.connect(host, 0, 1)
    print(client.db_read(BLOCK, 0, int(size)).hex())
    client.disconnect()


def exchange(host: str, *tsdus: str) -> None:
    """Sends each TSDU, and prints its answer."""
    connection = ISOTCPConnection(host)
    connection.connect(timeout=120)
    for tsdu in tsdus:
        connection.send_data(bytes.fromhex(tsdu))
        print(connection.receive_data().hex())
    connection.disconnect()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", host, contents]:
            serve(host, contents)
        case ["read", host, size]:
            read(host, size)
        case ["exchange", host, *tsdus]:
            exchange(host, *tsdus)
        case _:
            sys.exit("usage: serve HOST HEX | read HOST SIZE | exchange HOST HEX...")
