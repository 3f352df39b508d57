//! Property tests of the formats of IPX's Ethernet framings, RIP (routes), SAP (service names) and
//! Novell's echo, and of a router that receives arbitrary packets.

use std::time::Duration;

use ipxstack::address::{NetworkNumber, Node};
use ipxstack::wire::echo::Echo;
use ipxstack::wire::framing::Framing;
use ipxstack::wire::{ipx, rip, sap};
use ipxstack::{Config, Instant, LinkConfig, Role, Stack};
use proptest::sample::select;

use super::*;

/// An address and socket from a small set, so that packets often match one another and the router's
/// own addresses.
fn colliding_address() -> impl Strategy<Value = (IpxAddress, u16)> {
    let networks = select(vec![0, 1, 2, 3, 4, 0xffff_fffe, u32::MAX]);
    let nodes = select(vec![
        [0; 6],
        [0, 0, 0, 0, 0, 1],
        [2; 6],
        [4; 6],
        [6; 6],
        [0xff; 6],
    ]);
    // SAP, RIP, NetBIOS, echo, TCP, UDP and IPXF.
    let sockets = select(vec![0x452, 0x453, 0x455, 0x9086, 0x9091, 0x9092, 0x9093]);
    (networks, nodes, sockets).prop_map(|(network, node, socket)| {
        (
            IpxAddress {
                network: NetworkNumber(network),
                node: Node(node),
            },
            socket,
        )
    })
}

fn any_packet() -> impl Strategy<Value = Vec<u8>> {
    let small = || {
        vec(
            prop_oneof![4 => Just(0), 1 => 0..5u8, 1 => Just(0xff)],
            0..140,
        )
    };
    // The first bytes of the data: an operation of RIP or SAP, an echo request, or nothing.
    let start = select(vec![&[0, 1][..], &[0, 2], &[0, 3], b"Ping\x01\0", &[]]);
    // The hop count, and the packet type: 4 is ordinary data, and 20 a NetBIOS broadcast.
    let kind = (select(vec![0, 0, 0, 7, 15, 255]), select(vec![4, 20]));
    (
        colliding_address(),
        colliding_address(),
        kind,
        start,
        small(),
    )
        .prop_map(|(from, to, (hops, packet_type), start, rest)| {
            let ((source, source_socket), (destination, destination_socket)) = (from, to);
            let header = ipx::Header {
                hops,
                packet_type,
                destination,
                destination_socket,
                source,
                source_socket,
            };
            let data = [start, &rest].concat();
            emitted(30 + data.len(), |to| header.emit(to).copy_from_slice(&data))
        })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_framed_packet_is_found_whatever_pads_it(which in 1..4usize, data in bytes(60), padding in bytes(20)) {
        // `which` leaves out Ethernet II, which has no length field. 0xffff starts an IPX header.
        let (framing, packet) = (Framing::ALL[which], [&[0xff, 0xff], &data[..]].concat());
        let body = [framing.prefix(), &packet, &padding].concat();
        let field = framing.length_field(packet.len()).unwrap();
        prop_assert_eq!(Framing::parse(field, &body), Ok(Some((framing, &packet[..]))));
    }

    #[test]
    fn rip_is_emitted_as_it_was_parsed(operation in 0..4u8, rest in bytes(60)) {
        let data = [&[0, operation], &rest[..]].concat();
        let again = rip::parse(&data).ok().map(|(operation, entries)| rip::emit(operation, entries));
        // An entry has 8 bytes. The valid operations are 1 (request) and 2 (response).
        let whole = &data[..2 + rest.len() / 8 * 8];
        prop_assert_eq!(again.as_deref(), matches!(operation, 1 | 2).then_some(whole));
    }

    #[test]
    fn sap_survives_a_round_trip(operation in 0..6u8, rest in bytes(200)) {
        let parsed = sap::Message::parse(&[&[0, operation], &rest[..]].concat());
        // Operations 1 and 3 are queries, which need a 2-byte service type. 2 and 4 are responses.
        prop_assert_eq!(parsed.is_ok(), matches!((operation, rest.len()), (1 | 3, 2..) | (2 | 4, _)));
        if let Ok(message) = parsed {
            prop_assert_eq!(sap::Message::parse(&message.emit()), Ok(message));
        }
    }

    #[test]
    fn a_printed_name_is_plain_ascii(name in vec(any::<u8>(), 0..60)) {
        prop_assert!(sap::Name::new(&name).to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    }

    #[test]
    fn an_echo_parses_back(is_reply in any::<bool>(), id in any::<u16>(), data in bytes(40)) {
        let packet = Echo { is_reply, id, data: &data }.emit();
        prop_assert_eq!(Echo::parse(&packet), Ok(Echo { is_reply, id, data: &data }));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, ..seeded() })]

    #[test]
    fn a_router_sends_only_valid_packets_and_everything_learned_expires(
        steps in vec((0..3usize, any_packet(), select(vec![0, 0, 1, 100]), 0..30u8), 1..60),
    ) {
        let mut config = Config::default();
        (config.role, config.name) = (Role::Router(NetworkNumber(1)), Some("alpha".into()));
        let (mut stack, mut now) = (Stack::new(config, [1; 16]), Instant::ZERO);
        let links = [2, 3, 0].map(|network| {
            let mut link = LinkConfig::point_to_point(576);
            (link.network, link.node, link.learns_network) = (NetworkNumber(network), Node([2; 6]), network == 0);
            stack.add_link(link)
        });
        for (link, packet, seconds, action) in steps {
            now += Duration::from_secs(seconds);
            stack.receive(now, links[link], &packet);
            // An `action` of 0 takes the link down, and 1 or 2 brings it up.
            if action < 3 {
                stack.set_link_up(links[link], action > 0);
            }
            stack.poll(now);
            for link in links {
                stack.transmit(link, |sent| {
                    assert!(sent.len() <= 576 && ipx::Header::parse(sent).is_ok_and(|(header, _)| header.hops < 16));
                    true
                });
            }
            prop_assert!(stack.deadline().is_none_or(|at| at > now));
        }
        // Learned routes and services last 180 s. Only the router's own networks and name remain.
        stack.poll(now + Duration::from_secs(181));
        prop_assert!(stack.routes(None).all(|(_, route)| route.via.is_none()));
        prop_assert_eq!(stack.services(None).count(), 1);
    }
}
