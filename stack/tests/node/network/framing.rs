//! Tests of the four framings, the ways to put an IPX packet in an Ethernet frame, and of `auto`,
//! with which a link learns each station's framing.
//!
//! A probe is a broadcast request of RIP (routes) or SAP (services). A station that starts may send
//! its probes in several framings, so a probe does not show which one it will use.

use Framing::{EthernetII, Llc, Raw, Snap};

use super::*;
use crate::fixture::udp_packet;

fn framings(sent: &[Sent]) -> Vec<Framing> {
    sent.iter().map(|it| it.framing).collect()
}

/// Sends a broadcast, and returns the framings in which it leaves.
fn broadcasts_in(host: &mut TestNode) -> Vec<Framing> {
    framings(&host.sends(EVERYONE, 0).unwrap())
}

#[test]
fn each_framing_has_its_mtu_and_ignores_the_others() {
    for (framing, mtu) in Framing::ALL.into_iter().zip([1500, 1500, 1497, 1492]) {
        let mut config = link(ALPHA);
        config.framing = Some(framing);
        let mut host = TestNode::host(config);
        let first = host.sends(BETA, 3000).unwrap().remove(0);
        assert_eq!((first.framing, first.packet.len()), (framing, mtu));
        for other in Framing::ALL {
            let before = host.counter("ipxInReceives");
            host.receives_in(other, 0, &udp_packet(BETA, ALPHA, b""));
            assert_eq!(host.counter("ipxInReceives") > before, other == framing);
        }
    }
}

#[test]
fn auto_answers_each_station_in_the_framing_that_it_last_used() {
    let mut host = TestNode::host(auto(ALPHA));
    host.receives_in(Raw, 0, &udp_packet(NEAR, ALPHA, b""));
    for (framing, mtu) in [(Snap, 1492), (EthernetII, 1500), (Llc, 1497)] {
        host.receives_in(framing, 0, &udp_packet(BETA, ALPHA, b""));
        let first = host.sends(BETA, 3000).unwrap().remove(0);
        assert_eq!((first.framing, first.packet.len()), (framing, mtu));
        assert_eq!(framings(&host.sends(NEAR, 0).unwrap()), [Raw]);
    }
}

#[test]
fn auto_broadcasts_in_all_four_until_it_has_heard_which_are_in_use() {
    let mut host = TestNode::host(auto(ALPHA));
    assert_eq!(broadcasts_in(&mut host), Framing::ALL);
    // Its advertisements go only in Ethernet II.
    assert_eq!(framings(&host.wait(60_000)), [EthernetII]);
    host.receives_in(Llc, 0, &name_from(BETA, "beta", 1));
    assert_eq!(broadcasts_in(&mut host), [Llc]);
    host.receives_in(Raw, 0, &udp_packet(NEAR, ALPHA, b""));
    assert_eq!(broadcasts_in(&mut host), [Raw, Llc]);
}

#[test]
fn requests_go_in_all_four_until_a_router_answers() {
    let mut host = TestNode::new(Role::Host, [auto(ALPHA)]);
    host.wait(500);
    // Three requests, each in all four framings.
    assert_eq!(framings(&host.wait(1000)), [Framing::ALL; 3].concat());
    host.receives_in(
        Snap,
        0,
        &packet(
            RIP_TYPE,
            (NEAR, RIP),
            (ALPHA, RIP),
            &rip_data(RESPONSE, &[(7, 1, 2)]),
        ),
    );
    assert_eq!(host.wait(50_000), []);
    host.stack.ask_for_hosts(host.now);
    assert_eq!(framings(&host.wait(0)), [Snap]);
}

#[test]
fn a_probe_is_answered_in_its_framing_and_changes_no_learned_framing() {
    let mut host = TestNode::host(auto(ALPHA));
    host.receives_in(Raw, 0, &udp_packet(BETA, ALPHA, b""));
    for framing in Framing::ALL {
        // A general SAP query for every type of service.
        let query = packet(
            EXCHANGE_TYPE,
            (BETA, SAP),
            (EVERYONE, SAP),
            &[0, 1, 0xff, 0xff],
        );
        let mut sent = host.receives_in(framing, 0, &query);
        // Leave out the query with which an `auto` link announces its framing.
        sent.retain(|it| it.is_response(SAP));
        assert_eq!(framings(&sent), [framing]);
        host.receives_in(framing, 0, &rip_request_from(BETA, u32::MAX));
    }
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [Raw]);
    assert_eq!(broadcasts_in(&mut host), [Raw]);
}

#[test]
fn the_four_answers_to_our_own_probe_change_no_learned_framing() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in Framing::ALL {
        host.receives_in(
            framing,
            0,
            &packet(
                RIP_TYPE,
                (NEAR, RIP),
                (ALPHA, RIP),
                &rip_data(RESPONSE, &[(7, 1, 2)]),
            ),
        );
    }
    assert_eq!(framings(&host.sends(NEAR, 0).unwrap()), [EthernetII]);
    assert_eq!(broadcasts_in(&mut host), [EthernetII]);
}

#[test]
fn copies_of_a_broadcast_leave_their_sender_in_its_first_framing() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in [EthernetII, Snap] {
        host.receives_in(framing, 0, &name_from(BETA, "beta", 1));
    }
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [EthernetII]);
}

#[test]
fn spanning_tree_is_not_ipx() {
    let mut host = TestNode::host(auto(ALPHA));
    let mut other = frame(Llc, address(BETA).node, Node::BROADCAST, &[0; 40]);
    // Spanning tree's LLC addresses.
    other[14..16].fill(0x42);
    host.stack.receive(host.now, host.links[0], &other);
    let mut counters = host.stack.link_counters(host.links[0]);
    assert!(counters.any(|counter| counter == ("ifInDiscards", 1)));
    assert_eq!(broadcasts_in(&mut host), Framing::ALL);
}

#[test]
fn another_station_with_our_node_address_is_reported() {
    let mut host = TestNode::host(auto(ALPHA));
    host.receives(0, &udp_packet(ALPHA, EVERYONE, b""));
    assert!(
        host.log()
            .contains("another station uses our node number 020000000001")
    );
}

#[test]
fn a_broadcast_in_four_framings_is_delivered_once_and_its_repeat_again() {
    let mut host = TestNode::host(auto(ALPHA));
    for count in [1, 2] {
        for framing in Framing::ALL {
            host.receives_in(framing, 0, &udp_packet(BETA, EVERYONE, b"hello"));
        }
        // No socket is open, so this counts the datagrams that have reached UDP.
        assert_eq!(host.counter("udpNoPorts"), count);
    }
}

#[test]
fn a_framing_takes_its_bytes_out_of_a_small_devices_mtu() {
    let mut host = TestNode::host(auto(ALPHA));
    host.stack.set_link_mtu(host.links[0], 1400, None);
    for (framing, mtu) in Framing::ALL.into_iter().zip([1400, 1400, 1397, 1392]) {
        host.receives_in(framing, 0, &udp_packet(BETA, ALPHA, b""));
        assert_eq!(host.sends(BETA, 3000).unwrap()[0].packet.len(), mtu);
    }
}

#[test]
fn the_log_suggests_one_framing_if_a_server_has_a_network_in_each() {
    let mut host = TestNode::host(auto("0.020000000001"));
    host.receives_in(Llc, 0, &routes_from(NEAR, &[]));
    host.receives_in(Raw, 0, &routes_from("2b.020000000099", &[]));
    assert!(host.log().contains("choose one with frame="));
}

#[test]
fn a_station_that_restarts_in_another_framing_is_known_by_its_requests() {
    let mut host = TestNode::host(auto(ALPHA));
    host.receives_in(Snap, 0, &rip_request_from(BETA, u32::MAX));
    host.receives_in(Snap, 0, &udp_packet(BETA, ALPHA, b""));
    for framing in [Llc, Raw] {
        host.wait(1000);
        host.receives_in(framing, 0, &rip_request_from(BETA, u32::MAX));
        assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [framing]);
    }
}

/// The broadcast request for all services, which an ipxtap node sends when it starts.
fn general_query_from(asker: &str) -> Vec<u8> {
    packet(
        EXCHANGE_TYPE,
        (asker, SAP),
        (EVERYONE, SAP),
        &[0, 1, 0xff, 0xff],
    )
}

#[test]
fn a_station_that_has_not_spoken_gets_every_fragment_in_all_four_framings() {
    let mut host = TestNode::host(auto(ALPHA));
    host.receives_in(Llc, 0, &udp_packet(NEAR, ALPHA, b""));
    let sent = host.sends(BETA, 2000).unwrap();
    assert_eq!(framings(&sent), [[Llc, EthernetII, Raw, Snap]; 2].concat());
    assert_eq!(sent[0].packet.len(), 1492);
    host.receives_in(Raw, 0, &udp_packet(BETA, ALPHA, b""));
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [Raw]);
}

#[test]
fn a_station_that_has_only_tried_framings_may_have_chosen_any_of_them() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in [Llc, Snap] {
        host.receives_in(framing, 0, &rip_request_from(BETA, u32::MAX));
    }
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [Llc, Snap]);
}

#[test]
fn a_server_that_asks_for_all_services_in_two_framings_is_not_taken_for_an_auto_node() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in [Raw, Llc] {
        let answers = host.receives_in(framing, 0, &general_query_from(BETA));
        assert_eq!(framings(&answers), [framing]);
    }
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [Raw, Llc]);
    assert_eq!(broadcasts_in(&mut host), Framing::ALL);
}

#[test]
fn another_auto_node_gets_one_copy_and_its_own_copies_are_delivered_once() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in Framing::ALL {
        host.receives_in(framing, 0, &general_query_from(BETA));
    }
    assert_eq!(broadcasts_in(&mut host), [EthernetII]);
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [EthernetII]);
    for count in [1, 2] {
        for framing in Framing::ALL {
            host.receives_in(framing, 0, &udp_packet(BETA, ALPHA, b"hello"));
        }
        // No socket is open, so this counts the datagrams that have reached UDP.
        assert_eq!(host.counter("udpNoPorts"), count);
    }
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [EthernetII]);
    assert_eq!(broadcasts_in(&mut host), [EthernetII]);
}

#[test]
fn an_impaired_link_loses_all_copies_of_a_packet_or_none() {
    let mut host = TestNode::host(auto(ALPHA));
    let impairment = ipxstack::link::impairment::Impairment {
        loss: 0.5,
        ..Default::default()
    };
    host.stack.impair(host.links[0], impairment, 7);
    let copies = (0..50).map(|len| host.sends(BETA, len).unwrap().len());
    assert_eq!(std::collections::BTreeSet::from_iter(copies), [0, 4].into());
}

#[test]
fn copies_are_recognised_even_if_their_senders_probes_were_missed() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in Framing::ALL {
        host.receives_in(framing, 0, &udp_packet(BETA, ALPHA, b"hello"));
    }
    assert_eq!(host.counter("udpNoPorts"), 1);
    assert_eq!(framings(&host.sends(BETA, 0).unwrap()), [EthernetII]);
}

#[test]
fn a_station_that_has_only_passed_on_a_copy_can_be_reached() {
    let mut host = TestNode::host(auto(ALPHA));
    let broadcast = udp_packet(BETA, EVERYONE, b"");
    host.receives_in(Llc, 0, &broadcast);
    let copy = frame(Snap, address(NEAR).node, Node::BROADCAST, &broadcast);
    host.stack.receive(host.now, host.links[0], &copy);
    assert_eq!(host.sends(NEAR, 0).unwrap().len(), 4);
}

#[test]
fn a_frame_is_padded_to_an_even_length_unless_the_device_has_no_room() {
    // `field` is the frame's EtherType or length field. A datagram adds 38 bytes of headers. The
    // figures for 802.2 are those of Windows NT.
    for (framing, ipx_len, device_mtu, frame_len, field) in [
        (Framing::Llc, 187, 1500, 204, 190),
        (Framing::Llc, 188, 1500, 206, 192),
        (Framing::Raw, 187, 1500, 202, 188),
        (Framing::Snap, 187, 1500, 210, 196),
        (Framing::EthernetII, 187, 1500, 202, 0x8137),
        (Framing::EthernetII, 601, 601, 615, 0x8137),
    ] {
        let mut config = link(ALPHA);
        (config.framing, config.device_mtu) = (Some(framing), device_mtu);
        let mut station = crate::fixture::Station::on(config, Config::default());
        let (socket, to) = (station.bind(7), crate::fixture::endpoint(BETA, 7));
        let data = vec![1; ipx_len - 38];
        (station.stack.udp_send(Instant::ZERO, socket, to, &data)).unwrap();
        let frame = &station.sent()[0];
        let sent_field = u16::from_be_bytes([frame[12], frame[13]]);
        assert_eq!((frame.len(), sent_field), (frame_len, field), "{framing}");
    }
}

/// `older` is the node that started first. It has no name to advertise, so it answers the other's
/// queries with a query of its own, for host names (service type 0x1791).
#[test]
fn an_auto_node_learns_the_framing_of_an_older_one_that_advertises_nothing() {
    let mut stack = Stack::new(Config::default(), [2; 16]);
    let mut older = TestNode {
        links: vec![stack.add_link(auto(BETA))],
        stack,
        now: Instant::ZERO,
    };
    let query = general_query_from(ALPHA);
    let answers = Framing::ALL
        .map(|it| older.receives_in(it, 0, &query))
        .concat();
    assert_eq!(framings(&answers), [EthernetII]);
    let for_host_names = packet(
        EXCHANGE_TYPE,
        (BETA, SAP),
        (ALPHA, SAP),
        &[0, 1, 0x17, 0x91],
    );
    assert_eq!(answers[0].packet, for_host_names);

    let mut newer = TestNode::host(auto(ALPHA));
    newer.receives(0, &answers[0].packet);
    assert_eq!(newer.counter("sapIncorrectPackets"), 0);
    assert_eq!(framings(&newer.sends(BETA, 0).unwrap()), [EthernetII]);
}
