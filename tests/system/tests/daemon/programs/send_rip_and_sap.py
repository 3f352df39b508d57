"""Sends three kinds of advertisement and one query, and prints the error that follows each."""

import ctypes
import socket
import struct

SAP, RIP = 0x0452, 0x0453
RESPONSE, NEAREST_QUERY, NEAREST_RESPONSE = 2, 3, 4
FILE_SERVER = 4


def sockaddr_ipx(port, network, node):
    family = struct.pack("=H", socket.AF_IPX)
    return family + struct.pack("!HI6s2x", port, network, node.to_bytes(6, "big"))


for port, operation in [
    (SAP, RESPONSE),
    (SAP, NEAREST_RESPONSE),
    (RIP, RESPONSE),
    (SAP, NEAREST_QUERY),
]:
    raw = socket.socket(socket.AF_IPX, socket.SOCK_DGRAM)
    # Python cannot encode an IPX address, so call the C function.
    address = sockaddr_ipx(port, 0x2A, 0x020000000009)
    assert ctypes.CDLL(None).connect(raw.fileno(), address, len(address)) == 0
    raw.send(struct.pack("!HH", operation, FILE_SERVER))
    # The query is allowed, and nobody answers it.
    raw.settimeout(1 if operation == NEAREST_QUERY else 100)
    try:
        raw.recv(1)
    except OSError as error:
        print(type(error).__name__)
