"""A server sees the addresses that its client used."""

import socket

import peer
from support import address_of, case, expect, tcp, udp, wait_readable

PORT = 5000


def bound(make, is_ipv6_only):
    sock = make(6)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, is_ipv6_only)
    sock.bind(("::", PORT))
    return sock


def mapped(host):
    """The IPv4-mapped IPv6 address of "OWN", the case's host, or of "PEER", the other host."""
    return "::ffff:" + address_of(host)


def accept_call(listener, version):
    """The client's address from `accept` and from `getpeername`, and the address it connected to."""
    listener.listen()
    peer.ask("call", PORT, version)
    sock, caller = listener.accept()
    return caller[0], sock.getpeername()[0], sock.getsockname()[0]


def receive_datagram(sock, version):
    """Has the peer send a datagram. Returns its source address and its destination address."""
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    peer.ask("send", PORT, version)
    wait_readable(sock)
    data, [(_, kind, info)], _, sender = sock.recvmsg(99, 999)
    expect((data, kind), (peer.GREETING, socket.IPV6_PKTINFO))
    return sender[0], socket.inet_ntop(socket.AF_INET6, info[:16])


@case()
def dual_stack_listener_sees_mapped_ipv4():
    seen = accept_call(bound(tcp, False), 4)
    expect(seen, (mapped("PEER"), mapped("PEER"), mapped("OWN")))


@case()
def dual_stack_udp_socket_sees_mapped_ipv4():
    expect(receive_datagram(bound(udp, False), 4), (mapped("PEER"), mapped("OWN")))


@case()
def ipv6_only_listener_sees_ipv6():
    caller, own = address_of("PEER", 6), address_of("OWN", 6)
    expect(accept_call(bound(tcp, True), 6), (caller, caller, own))


@case()
def ipv6_only_udp_socket_sees_ipv6():
    sender, own = address_of("PEER", 6), address_of("OWN", 6)
    expect(receive_datagram(bound(udp, True), 6), (sender, own))


@case(version=(4, 6))
def dual_stack_udp_client_is_answered_from_the_address_that_it_asked(version):
    """Resolvers drop an answer from any other address."""
    sock = udp(6)
    server = mapped("PEER") if version == 4 else address_of("PEER", 6)
    sock.sendto(b"x", (server, peer.ECHO))
    wait_readable(sock)
    expect(sock.recvfrom(9), (b"x", (server, peer.ECHO, 0, 0)))


@case()
def client_has_the_address_that_its_own_name_gives():
    sock = socket.create_connection(peer.echo_address())
    expect(sock.getsockname()[0], address_of("OWN"))
    expect(sock.getpeername(), peer.echo_address())
