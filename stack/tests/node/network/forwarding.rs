//! Forwarding by a router, the flooding of NetBIOS broadcasts, and Novell's echo (IPX's ping).
//!
//! The router has network 2a on link 0, and 2b on link 1. A route is (network, hops, ticks). In an
//! IPX packet, bytes 18 to 27 are the source address, and the data starts at 30.

use ipxstack::address::Scope;

use super::*;
use crate::fixture::{Station, endpoint, pattern, udp_packet};

const GAMMA: &str = "2b.020000000003";
/// The router's address on its internal network, a virtual one that has no link.
const INTERNAL: &str = "a1.000000000001";

fn with_hops(mut packet: Vec<u8>, hops: u8) -> Vec<u8> {
    packet[4] = hops;
    packet
}

#[test]
fn a_packet_is_forwarded_with_one_more_hop_and_nothing_else_changed() {
    let mut router = TestNode::router();
    router.receives(1, &routes_from(BEYOND, &[(7, 1, 2)]));
    for (to, next_hop) in [(GAMMA, GAMMA), ("7.000000000001", BEYOND)] {
        let mut packet = packet(17, (BETA, 0x4003), (to, NCP), b"odd");
        // The IPX checksum field, which must also stay as it is.
        packet[..2].copy_from_slice(&[0x12, 0x34]);
        let expected = Sent {
            link: 1,
            to: address(next_hop).node,
            framing: Framing::EthernetII,
            packet: with_hops(packet.clone(), 15),
        };
        assert_eq!(router.receives(0, &with_hops(packet, 14)), [expected]);
    }
}

#[test]
fn forwarding_follows_a_route_that_moves_and_then_ages_away() {
    let mut router = TestNode::router();
    let packet = udp_packet(BETA, "7.000000000001", b"");
    router.receives(1, &routes_from(BEYOND, &[(7, 1, 2)]));
    // A route lasts 180 s, so the first expires during the first wait of the loop, and the second
    // during the next.
    router.wait(100_000);
    router.receives(0, &routes_from(NEAR, &[(7, 5, 9)]));
    for next_hop in [Some(BEYOND), Some(NEAR), None] {
        let to = router.receives(0, &packet).pop().map(|it| it.to);
        assert_eq!(to, next_hop.map(|at| address(at).node));
        router.wait(95_000);
    }
}

#[test]
fn packets_that_cannot_be_forwarded_are_counted() {
    let mut router = TestNode::router();
    for (packet, counter) in [
        (
            with_hops(udp_packet(BETA, GAMMA, b""), 15),
            "ipxInTooManyHops",
        ),
        (udp_packet(BETA, "7.000000000001", b""), "ipxNoRoutes"),
        (udp_packet(BETA, "a1.000000000002", b""), "ipxNoRoutes"),
        (udp_packet(BETA, GAMMA, &[0; 1463]), "ipxForwTooLong"),
        (udp_packet(INTERNAL, GAMMA, b""), "ipxInDiscards"),
        (udp_packet(BETA, NEAR, b""), "ipxInDiscards"),
    ] {
        let before = router.counter(counter);
        assert_eq!(router.receives(0, &packet), []);
        assert_eq!(router.counter(counter), before + 1, "{counter}");
    }
}

#[test]
fn a_host_with_two_links_forwards_nothing() {
    let mut host = TestNode::new(Role::Host, [ALPHA, "2b.020000000001"].map(link));
    host.wait(40_000);
    assert_eq!(host.receives(0, &udp_packet(BETA, GAMMA, b"")), []);
    assert_eq!(
        host.receives(
            0,
            &packet(NETBIOS_TYPE, (BETA, NETBIOS), (EVERYONE, NETBIOS), &[0; 40])
        ),
        []
    );
}

#[test]
fn a_source_network_is_filled_in_and_the_checksum_updated() {
    let (mut router, mut beta, mut gamma) = (
        TestNode::router(),
        Station::new("0.020000000002"),
        Station::new(GAMMA),
    );
    let (socket, _) = (beta.bind(1025), gamma.bind(7));
    let mut carry = |beta: &mut Station, gamma: &mut Station| {
        for frame in beta.sent() {
            let sent = router
                .receives(0, crate::fixture::packet_in(&frame))
                .remove(0);
            assert_eq!(sent.packet[18..28], address(BETA).octets());
            gamma.receive_packet(&sent.packet);
        }
    };
    for data in [pattern(11), pattern(3000)] {
        beta.stack
            .udp_send(beta.now, socket, endpoint(GAMMA, 7), &data)
            .unwrap();
        carry(&mut beta, &mut gamma);
        assert_eq!(gamma.datagram(), Some(data));
    }
    (beta.stack)
        .tcp_connect(
            beta.now,
            Scope::Unspec.port(0),
            endpoint(GAMMA, 9),
            Default::default(),
        )
        .unwrap();
    carry(&mut beta, &mut gamma);
    assert_eq!(
        // The SYN's checksum was right, so gamma has reset it for its closed port.
        (gamma.counter("tcpInErrs"), gamma.counter("tcpOutRsts")),
        (0, 1)
    );
}

#[test]
fn a_datagram_without_a_checksum_gets_none() {
    let mut packet = udp_packet("0.020000000002", GAMMA, b"hello");
    // The UDP checksum.
    packet[36..38].fill(0);
    assert_eq!(
        TestNode::router().receives(0, &packet)[0].packet[30..],
        packet[30..]
    );
}

#[test]
fn a_router_answers_a_datagram_from_the_address_that_it_was_sent_to() {
    let mut router = TestNode::router();
    for own in [INTERNAL, ALPHA, "2b.020000000001"] {
        router.receives(0, &udp_packet(BETA, own, b""));
        assert_eq!(
            router.sends(BETA, 0).unwrap()[0].packet[18..28],
            address(own).octets()
        );
    }
}

#[test]
fn a_station_without_a_network_number_is_answered_on_its_own_link() {
    let mut router = TestNode::router();
    router.receives(1, &udp_packet("0.020000000003", INTERNAL, b""));
    assert_eq!(router.sends("0.020000000003", 0).unwrap()[0].link, 1);
}

#[test]
fn a_stalled_link_drops_the_surplus_and_still_lets_an_echo_by() {
    let mut router = TestNode::router();
    let echo = packet(
        EXCHANGE_TYPE,
        (BETA, 0x4003),
        (GAMMA, ECHO),
        b"Ping\x01\0\0\x07\0\0",
    );
    let bulk = udp_packet(BETA, GAMMA, &[0; 1000]);
    for packet in std::iter::repeat_n(&bulk, 1000).chain([&echo]) {
        let frame = frame(
            Framing::EthernetII,
            address(BETA).node,
            address(ALPHA).node,
            packet,
        );
        router.stack.receive(router.now, router.links[0], &frame);
    }
    let sent = router.wait(0);
    assert!(sent.len() < 260);
    assert!(sent[..2].iter().any(|it| it.packet[30..] == echo[30..]));
}

#[test]
fn a_netbios_broadcast_crosses_each_network_once_and_at_most_eight() {
    let links = [ALPHA, "2b.020000000001", "2c.020000000001"].map(link);
    let mut router = TestNode::new(Role::Router(NetworkNumber(0xa1)), links);
    router.wait(40_000);
    // The data starts with room for the numbers of eight networks that the packet has crossed.
    let broadcast = |to: &str, crossed: &[u32]| {
        let mut data: Vec<_> = crossed
            .iter()
            .flat_map(|network| network.to_be_bytes())
            .collect();
        data.resize(32, 0);
        data.extend(b"name");
        with_hops(
            packet(NETBIOS_TYPE, (BETA, NETBIOS), (to, NETBIOS), &data),
            crossed.len() as u8,
        )
    };
    let mut copies = |crossed: &[u32]| {
        let sent = router.receives(0, &broadcast(EVERYONE, crossed));
        Vec::from_iter(sent.into_iter().map(|it| (it.link, it.packet)))
    };
    assert_eq!(
        copies(&[]),
        [
            (1, broadcast("2b.ffffffffffff", &[0x2a])),
            (2, broadcast("2c.ffffffffffff", &[0x2a]))
        ]
    );
    assert_eq!(
        copies(&[0x2b]),
        [(2, broadcast("2c.ffffffffffff", &[0x2b, 0x2a]))]
    );
    assert_eq!(copies(&[0x2a, 0x2b]), []);
    assert_eq!(copies(&[1, 2, 3, 4, 5, 6, 7]).len(), 2);
    assert_eq!(copies(&[1, 2, 3, 4, 5, 6, 7, 8]), []);
}

#[test]
fn an_echo_request_is_answered_and_a_reply_is_not() {
    let mut router = TestNode::router();
    // "Ping", version 1, 0 for a request or 1 for a reply, the id 0x1234, a byte that is 1 in a
    // reply, a reserved byte, and the data.
    let (request, reply) = (
        b"Ping\x01\x00\x12\x34\x00\x00data",
        b"Ping\x01\x01\x12\x34\x01\x00data",
    );
    for (to, from) in [(ALPHA, ALPHA), (INTERNAL, INTERNAL), (EVERYONE, ALPHA)] {
        let sent = router.receives(
            0,
            &packet(EXCHANGE_TYPE, (BETA, 0x4003), (to, ECHO), request),
        );
        assert_eq!(
            sent[0].packet,
            packet(EXCHANGE_TYPE, (from, ECHO), (BETA, 0x4003), reply)
        );
    }
    assert_eq!(
        router.receives(
            0,
            &packet(EXCHANGE_TYPE, (BETA, ECHO), (ALPHA, ECHO), reply)
        ),
        []
    );
}
