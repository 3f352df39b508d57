"""The start of an RFC 1791 stack: UDP over IPX on a TAP device, with no fragmentation or TCP.

It runs an echo service on port 7. With --daytime, it asks a node for the time instead.
docs/your-own-stack.md uses it as the stack under test.
"""

import argparse
import fcntl
import os
import select
import struct
import sys

# Our IPX address: a 4-byte network number, and a 6-byte node address that is also our MAC address.
ADDRESS = bytes.fromhex("0000002a 020000000099")
ETHER_TYPE_IPX = b"\x81\x37"
UDP_SOCKET = b"\x90\x92"
ECHO_PORT, DAYTIME_PORT, CLIENT_PORT = 7, 13, 1025
TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("device", help="an existing TAP device")
parser.add_argument(
    "--daytime", metavar="NETWORK.NODE", help="the address to ask, in full"
)
parser.add_argument(
    "--bug", action="store_true", help="leave the sockets out of the checksum"
)
arguments = parser.parse_args()

tap = os.open("/dev/net/tun", os.O_RDWR)
fcntl.ioctl(
    tap,
    TUNSETIFF,
    struct.pack("16sH22x", arguments.device.encode(), IFF_TAP | IFF_NO_PI),
)


def checksum(source: bytes, destination: bytes, datagram: bytes) -> int:
    """The checksum of a datagram, with the pseudo header of appendix B.3."""
    socket = b"" if arguments.bug else UDP_SOCKET
    covered = (
        source
        + socket
        + destination
        + socket
        + struct.pack("!I", len(datagram))
        + datagram
    )
    covered += bytes(len(covered) % 2)
    total: int = sum(struct.unpack(f"!{len(covered) // 2}H", covered))
    while total > 0xFFFF:
        total = (total & 0xFFFF) + (total >> 16)
    return total ^ 0xFFFF


def send(source_port: int, to: bytes, port: int, data: bytes) -> None:
    """Sends a datagram in the format of appendix B.1, in an Ethernet II frame."""
    header = struct.pack("!HHH", source_port, port, 8 + len(data))
    value = checksum(ADDRESS, to, header + bytes(2) + data) or 0xFFFF
    datagram = header + struct.pack("!H", value) + data
    # The IPX header: no checksum, the length, 0 hops, packet type 4, the destination, the source.
    ipx = struct.pack("!HHBB", 0xFFFF, 30 + len(datagram), 0, 4)
    ipx += to + UDP_SOCKET + ADDRESS + UDP_SOCKET
    os.write(tap, to[4:] + ADDRESS[4:] + ETHER_TYPE_IPX + ipx + datagram)


def receive(port: int) -> tuple[bytes, int, bytes] | None:
    """Returns the sender, the sender's port and the data of the next valid datagram for `port`.

    Returns None after a second without any frame.
    """
    while select.select([tap], [], [], 1)[0]:
        frame = os.read(tap, 65536)
        # The IPX length field excludes the frame's padding. The IPX and UDP headers take 38 bytes.
        packet = frame[14:][: int.from_bytes(frame[16:18], "big")]
        if frame[12:14] != ETHER_TYPE_IPX or len(packet) < 38:
            continue
        # The destination address and socket, and the source socket.
        if packet[6:18] != ADDRESS + UDP_SOCKET or packet[28:30] != UDP_SOCKET:
            continue
        source_port, destination_port, length, value = struct.unpack_from(
            "!HHHH", packet, 30
        )
        source, datagram = packet[18:28], packet[30:][:length]
        is_intact = len(datagram) == length and not (
            value and checksum(source, ADDRESS, datagram)
        )
        if is_intact and destination_port == port:
            return source, source_port, datagram[8:]
    return None


def ask_for_time(server: bytes) -> None:
    """Prints the answer of a daytime service. The request is repeated, since it may be lost."""
    for _ in range(5):
        send(CLIENT_PORT, server, DAYTIME_PORT, b"")
        if answer := receive(CLIENT_PORT):
            print(repr(answer[2]))
            return
    sys.exit("no answer")


if arguments.daytime:
    ask_for_time(bytes.fromhex(arguments.daytime.replace(".", "")))
else:
    while True:
        if request := receive(ECHO_PORT):
            send(ECHO_PORT, *request)
