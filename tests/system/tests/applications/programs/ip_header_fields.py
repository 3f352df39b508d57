"""`send ADDRESS PID` sets IP_TOS and IP_TTL in several ways, and `receive` replies.

The sender suspends the process PID for some of that time. Both ends print the fields of what arrives.
"""

import os
import signal
import socket
import struct
import sys

PORT = 5000
IP_RECVTTL = 12
TCP_SAVE_SYN, TCP_SAVED_SYN = 27, 28
DATAGRAMS = 22


def set_fields(sock, tos, ttl):
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)


def print_fields(udp, count):
    """Receives datagrams, and returns the sender's address."""
    for _ in range(count):
        _, control, _, sender = udp.recvmsg(9, 100)
        fields = {kind: data[0] for _, kind, data in control}
        print("udp", fields[socket.IP_TOS], fields[socket.IP_TTL])
    return sender


def new_udp():
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    udp.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)
    return udp


def send(address, daemon):
    tcp = socket.socket()
    set_fields(tcp, 0x10, 9)
    tcp.connect(address)
    udp = new_udp()
    set_fields(udp, 0xB8, 200)
    udp.sendto(b"x", address)
    os.kill(daemon, signal.SIGSTOP)
    # As traceroute does, change the fields between datagrams.
    for ttl in range(1, DATAGRAMS - 3):
        set_fields(udp, ttl, ttl)
        udp.sendto(b"x", address)
    os.kill(daemon, signal.SIGCONT)
    # A socket that has a duplicate must see the options that the other descriptor sets.
    set_fields(udp.dup(), 0x44, 44)
    udp.sendto(b"x", address)
    control = [
        (socket.IPPROTO_IP, socket.IP_TOS, bytes([0x22])),
        (socket.IPPROTO_IP, socket.IP_TTL, struct.pack("i", 33)),
    ]
    udp.sendmsg([b"x"], control, 0, address)
    set_fields(udp, 0, -1)
    udp.sendto(b"x", address)
    print_fields(udp, 1)


def receive():
    listener = socket.create_server(("", PORT))
    listener.setsockopt(socket.IPPROTO_TCP, TCP_SAVE_SYN, 1)
    udp = new_udp()
    udp.bind(("", PORT))
    print("ready", flush=True)
    syn = listener.accept()[0].getsockopt(socket.IPPROTO_TCP, TCP_SAVED_SYN, 200)
    print("tcp", syn[1], syn[8])
    sender = print_fields(udp, DATAGRAMS)
    set_fields(udp, 0x48, 7)
    udp.sendto(b"x", sender)


if sys.argv[1] == "send":
    send((sys.argv[2], PORT), int(sys.argv[3]))
else:
    receive()
