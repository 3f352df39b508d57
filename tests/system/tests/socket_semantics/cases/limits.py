"""A program that has given up privilege, or has few descriptors left."""

import os
import resource
import signal
import socket
import struct

import peer
from support import address_of, case, expect, outcome, tcp, udp, wait_readable

NOBODY = 65534
LOW_PORT = 82
# Makes `waitpid` report every kind of child.
WALL = 0x40000000


@case(bound_to=("wildcard", "own_address"))
def low_port_is_checked_at_bind_and_not_at_listen(bound_to):
    host = "" if bound_to == "wildcard" else address_of("OWN")
    listener = tcp()
    listener.bind((host, LOW_PORT))
    # Python imports its codec for host names on first use, and only root may be able to read it.
    address_of("PEER")
    os.setuid(NOBODY)
    listener.listen()
    peer.ask("call", LOW_PORT)
    expect(listener.accept()[0].recv(9), peer.GREETING)
    for make in tcp, udp:
        expect(outcome(make().bind, (host, LOW_PORT + 1)), "EACCES")


@case()
def client_keeps_its_low_port_after_dropping_privilege():
    sock, server = tcp(), peer.echo_address()
    sock.bind(("", LOW_PORT))
    os.setuid(NOBODY)
    sock.connect(server)
    expect(sock.getsockname()[1], LOW_PORT)


def leave_one_descriptor(hard_limit):
    """Fills the table up to a soft limit of 64, and returns the one number left free."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard_limit))
    fillers = [outcome(os.dup, 0) for _ in range(64)]
    expect(fillers[-1], "EMFILE")
    os.close(fillers[0])
    return fillers[0]


def dup_of_tcp():
    return tcp().dup()


def tcp_with_option():
    sock = tcp()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def bound_udp():
    sock = udp()
    sock.bind(("", 5000))
    return sock


@case(make=(tcp, tcp_with_option, dup_of_tcp, udp, bound_udp))
def connect_works_with_one_spare_descriptor(make):
    sock, server = make(), peer.echo_address()
    own = address_of("OWN")
    children, timeout = [], struct.pack("ll", 60, 0)
    if make == tcp_with_option:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeout)
    signal.signal(signal.SIGCHLD, lambda *_: children.append("SIGCHLD"))
    leave_one_descriptor(hard_limit=64)
    sock.connect(server)
    sock.send(b"x")
    expect(sock.recv(9), b"x")
    expect((sock.getsockname()[0], sock.getpeername()), (own, server))
    if make == tcp_with_option:
        expect(sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, 16), timeout)
    expect((children, outcome(os.waitpid, -1, os.WNOHANG | WALL)), ([], "ECHILD"))


@case(version=(4, 6))
def sendto_works_with_one_spare_descriptor_and_close_frees_the_port(version):
    sock, server = udp(version), peer.echo_address(version)
    spare = leave_one_descriptor(hard_limit=64)
    sock.sendto(b"x", server)
    expect(sock.recv(9), b"x")
    port = sock.getsockname()[1]
    sock.close()
    expect([outcome(os.dup, 0) for _ in range(3)][1:], [spare, "EMFILE"])
    os.closerange(spare, spare + 16)
    again = udp(version)
    again.bind(("", port))
    peer.ask("send", port, version)
    expect(again.recv(9), peer.GREETING)


def ip_output_counters():
    """The packets that this host's IP has sent, and those for which it had no route."""
    with open("/proc/net/snmp") as ipv4, open("/proc/net/snmp6") as ipv6:
        counters = dict(zip(ipv4.readline().split(), ipv4.readline().split()))
        counters.update(line.split() for line in ipv6)
    names = "OutRequests", "OutNoRoutes", "Udp6OutDatagrams", "Ip6OutNoRoutes"
    return [counters[name] for name in names]


@case(peers="ipx", version=(4, 6))
def udp_to_a_node_fails_cleanly_with_no_spare_descriptor(version):
    sock, server = udp(version), peer.echo_address(version)
    before = ip_output_counters()
    spare = leave_one_descriptor(hard_limit=64)
    os.dup(0)
    expect(outcome(sock.connect, server), "EMFILE")
    expect(outcome(sock.getpeername), "ENOTCONN")
    expect(outcome(sock.send, b"lost"), "EDESTADDRREQ")
    expect(outcome(sock.sendto, b"lost", server), "EMFILE")
    os.closerange(spare, spare + 7)
    expect(ip_output_counters(), before)
    sock.connect(server)
    sock.send(b"x")
    expect(sock.recv(9), b"x")


@case(make=(tcp, udp))
def connect_works_at_the_soft_limit(make):
    sock, server = make(), peer.echo_address()
    own = address_of("OWN")
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    spare = leave_one_descriptor(hard)
    sock.connect(server)
    sock.send(b"x")
    expect(sock.recv(9), b"x")
    expect((sock.getsockname()[0], sock.getpeername()), (own, server))
    expect([outcome(os.dup, 0) for _ in range(2)], [spare, "EMFILE"])


@case()
def the_usual_limit_holds_800_bound_udp_sockets():
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    sockets = [udp() for _ in range(800)]
    for sock in sockets:
        sock.bind(("", 0))
    expect(resource.getrlimit(resource.RLIMIT_NOFILE), (1024, hard))
    peer.ask("send", sockets[-1].getsockname()[1])
    expect(sockets[-1].recv(9), peer.GREETING)


@case()
def accept_with_no_spare_descriptor_leaves_the_client_waiting():
    listener = socket.create_server(("", 5000))
    peer.ask("call", 5000)
    wait_readable(listener)
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
    fillers = [outcome(os.dup, 0) for _ in range(64)]
    expect(outcome(listener.accept), "EMFILE")
    os.close(fillers[0])
    connection, _ = listener.accept()
    expect(connection.recv(9), peer.GREETING)


@case(peers="ip")
def servers_on_different_devices_share_a_port():
    devices = [name.encode() for _, name in socket.if_nameindex() if name != "ipx0"]
    sockets = [udp() for _ in devices]
    for sock, device in zip(sockets, devices):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
        expect(outcome(sock.bind, ("", 5000)), None)
    assert len(sockets) > 1, devices
