"""Ancillary data and send flags of UDP. Cases for what IPX lacks run only with IP peers."""

import errno
import select
import socket
import struct
import time

import peer
from support import address_of, case, events, expect, outcome, udp, wait_readable

# Linux's constants that Python does not define.
IP_PKTINFO, IP_RECVERR, IP_RECVTTL = 8, 11, 12
SO_TIMESTAMP = 29
UDP_SEGMENT = 103
SO_EE_ORIGIN_ICMP = 2


def wildcard(version=4):
    """A socket that serves both the node's peers and the host's IP peers."""
    sock = udp(version)
    sock.bind(("", 0))
    return sock


def item_with_echo(version, level, option):
    """The one item of ancillary data that an option adds to an answer."""
    sock = wildcard(version)
    sock.setsockopt(level, option, 1)
    sock.sendto(b"x", peer.echo_address(version))
    wait_readable(sock)
    data, items, flags, _ = sock.recvmsg(9, 999)
    expect((data, len(items), flags), (b"x", 1, 0))
    return items[0]


def hop_limit(version):
    level, option, kind = {
        4: (socket.IPPROTO_IP, IP_RECVTTL, socket.IP_TTL),
        6: (socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, socket.IPV6_HOPLIMIT),
    }[version]
    item = item_with_echo(version, level, option)
    expect(item[:2], (level, kind))
    return struct.unpack("i", item[2])[0]


def next_datagram(sock):
    wait_readable(sock)
    return sock.recv(9999)


@case(version=(4, 6))
def hop_limit_has_a_value(version):
    assert 1 <= hop_limit(version) <= 255


@case()
def type_of_service_has_a_value():
    item = item_with_echo(4, socket.IPPROTO_IP, socket.IP_RECVTOS)
    expect(item, (socket.IPPROTO_IP, socket.IP_TOS, bytes(1)))


@case()
def traffic_class_has_a_value():
    item = item_with_echo(6, socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS)
    expect(item, (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, bytes(4)))


@case()
def packet_info_has_the_destination():
    level, kind, info = item_with_echo(4, socket.IPPROTO_IP, IP_PKTINFO)
    expect((level, kind), (socket.IPPROTO_IP, IP_PKTINFO))
    expect(socket.inet_ntoa(info[8:]), address_of("OWN"))


@case(peers="ip")
def ttl_and_type_of_service_are_those_that_were_sent():
    sock = wildcard()
    sock.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    ttl = socket.IPPROTO_IP, socket.IP_TTL, struct.pack("i", 17)
    tos = socket.IPPROTO_IP, socket.IP_TOS, b"\x28"
    wildcard().sendmsg(
        [b"x"], [ttl, tos], 0, (address_of("OWN"), sock.getsockname()[1])
    )
    wait_readable(sock)
    expect(sock.recvmsg(9, 999)[:2], (b"x", [ttl, tos]))


@case(peers="ip")
def timestamp_lies_between_the_send_and_the_receive():
    before = time.time_ns() // 1000
    level, kind, stamp = item_with_echo(4, socket.SOL_SOCKET, SO_TIMESTAMP)
    expect((level, kind), (socket.SOL_SOCKET, SO_TIMESTAMP))
    seconds, microseconds = struct.unpack("ll", stamp)
    assert before <= seconds * 1_000_000 + microseconds <= time.time_ns() // 1000


@case(peers="ip")
def error_queue_has_the_icmp_message():
    sock, closed = wildcard(), (address_of("PEER"), peer.CLOSED)
    sock.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
    sock.sendto(b"lost", closed)
    expect(events(sock, select.POLLIN), select.POLLERR)
    data, [(level, kind, error)], _, address = sock.recvmsg(9, 999, socket.MSG_ERRQUEUE)
    expect(
        (data, level, kind, address), (b"lost", socket.IPPROTO_IP, IP_RECVERR, closed)
    )
    # Destination unreachable is type 3, and port unreachable its code 3.
    expect(
        struct.unpack_from("IBBB", error), (errno.ECONNREFUSED, SO_EE_ORIGIN_ICMP, 3, 3)
    )


@case(peers="ip")
def failed_send_reports_its_error_at_once():
    expect(outcome(wildcard().sendto, b"x", ("203.0.113.1", 7)), "ENETUNREACH")


@case(peers="ip", given_by=("option", "message"))
def segmentation_offload_cuts_a_send(given_by):
    sock, items = wildcard(), []
    if given_by == "option":
        sock.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 100)
    else:
        items.append((socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", 100)))
    expect(sock.sendmsg([bytes(250)], items, 0, peer.echo_address()), 250)
    expect(len(next_datagram(sock)), 100)
    expect([len(next_datagram(sock)) for _ in range(2)], [100, 50])


@case(peers="ip")
def msg_more_joins_sends():
    sock = wildcard()
    sock.sendto(b"one ", socket.MSG_MORE, peer.echo_address())
    sock.sendto(b"datagram", peer.echo_address())
    expect(next_datagram(sock), b"one datagram")
