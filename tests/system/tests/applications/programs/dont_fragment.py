"""`send ADDRESS FAMILY` sends with several modes of IP_MTU_DISCOVER. FAMILY is the UDP socket's.

`receive` prints the type of service, time to live and Don't Fragment flag of each packet.
"""

import ctypes
import errno
import socket
import struct
import sys

PORT = 5000
IP_MTU_DISCOVER, DONT, DO, PROBE = 10, 0, 2, 3

libc = ctypes.CDLL(None, use_errno=True)


def set_option(sock, name, value):
    sock.setsockopt(socket.IPPROTO_IP, name, value)


def send(host, family):
    tcp = socket.socket()
    set_option(tcp, IP_MTU_DISCOVER, DONT)
    tcp.connect((host, PORT))
    udp = socket.socket(getattr(socket, family), socket.SOCK_DGRAM)
    # Python's own `connect` does not know AF_UNSPEC sockets.
    address = struct.pack("=H", socket.AF_INET)
    address += struct.pack("!H4s8x", PORT, socket.inet_aton(host))
    assert libc.connect(udp.fileno(), address, len(address)) == 0
    for number, mode in enumerate([DO, DONT, PROBE], 1):
        set_option(udp, socket.IP_TOS, 4 * number)
        set_option(udp, socket.IP_TTL, number)
        set_option(udp, IP_MTU_DISCOVER, mode)
        udp.send(b"x")
    # A node reports the error of a send in the next call.
    try:
        udp.send(bytes(2000))
        udp.recv(9)
    except OSError as error:
        print(errno.errorcode[error.errno])


def receive():
    servers = [socket.create_server(("", PORT)), socket.socket(type=socket.SOCK_DGRAM)]
    servers[1].bind(("", PORT))
    tcp, udp = (
        socket.socket(socket.AF_INET, socket.SOCK_RAW, protocol)
        for protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP)
    )
    print("ready", flush=True)
    for raw in tcp, udp, udp, udp:
        header = raw.recv(20)
        print(header[1], header[8], bool(header[6] & 0x40))
    # Keep the ports open for the sender's last datagram.
    sys.stdout.flush()
    servers[0].accept()[0].recv(9)


if sys.argv[1] == "send":
    send(*sys.argv[2:])
else:
    receive()
