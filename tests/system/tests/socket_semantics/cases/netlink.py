"""The address list of a netlink routing socket includes the library's interface, ipx0."""

import ctypes
import socket
import struct

from support import case, expect, libc

RTM_GETADDR = 22
NLM_F_REQUEST_DUMP = 0x301


def transfer_batch(call, sock, buffers):
    """Runs `sendmmsg` or `recvmmsg` with one message for each buffer."""
    iovecs = [
        (ctypes.c_size_t * 2)(ctypes.addressof(buffer), len(buffer))
        for buffer in buffers
    ]
    # Each is a `struct mmsghdr` with neither an address nor control messages.
    batch = b"".join(
        struct.pack("PIPNPNi0PI0P", 0, 0, ctypes.addressof(iovec), 1, 0, 0, 0, 0)
        for iovec in iovecs
    )
    batch = ctypes.create_string_buffer(batch)
    expect(call(sock.fileno(), batch, len(buffers), 0, None), len(buffers))


def send(sock, data):
    sock.send(data)


def sendmmsg(sock, data):
    transfer_batch(libc.sendmmsg, sock, [ctypes.create_string_buffer(data, len(data))])


def recv(sock):
    return sock.recv(8192), sock.recv(8192)


def recvmmsg(sock):
    buffers = [ctypes.create_string_buffer(8192) for _ in range(2)]
    transfer_batch(libc.recvmmsg, sock, buffers)
    return [buffer.raw for buffer in buffers]


@case("ipx", ask=(send, sendmmsg), read=(recv, recvmmsg))
def ipx0_precedes_the_kernels_interfaces(ask, read):
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    header = struct.pack("IHHII", 24, RTM_GETADDR, NLM_F_REQUEST_DUMP, 1, 0)
    ask(sock, header + struct.pack("B7x", socket.AF_INET))
    ours, kernels = read(sock)
    expect((b"ipx0\0" in ours, b"lo\0" in kernels), (True, True))
