//! Tests of RIP, IPX's routing protocol, on a host and on a router.
//!
//! A route is (network, hops, ticks). A tick is a delay of 55 ms, and 16 hops withdraws a route.
//! "Number" means a link's network number, which a host on network 0 learns from a router. The test
//! router has network 2a on link 0, 2b on link 1, and the internal (virtual) network a1.

use super::*;

const FAR: &str = "7.000000000001";

fn node(at: &str) -> Option<Node> {
    Some(address(at).node)
}

#[test]
fn a_host_asks_and_learns_its_number_and_its_next_hop() {
    let mut host = TestNode::new(Role::Host, [link("0.020000000001")]);
    let request = packet(
        RIP_TYPE,
        ("0.020000000001", RIP),
        (EVERYONE, RIP),
        &rip_data(REQUEST, &[(u32::MAX, 0xffff, 0xffff)]),
    );
    assert!(host.wait(100).iter().any(|it| it.packet == request));

    let sent = host.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    assert_eq!(host.stack.address(), Some(address(ALPHA)));
    assert_eq!(host.next_hop(FAR), node(NEAR));
    let name = |at, hops| sap_entry(HOST_NAME, b"alpha", at, TCP, hops);
    assert_eq!(
        services_in(&sent, 0),
        [name("0.020000000001", 16), name(ALPHA, 1)]
    );
}

#[test]
fn a_host_never_advertises_routes() {
    let mut host = TestNode::host(link(ALPHA));
    let mut sent = host.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    for network in [7, 0x2a, u32::MAX] {
        sent.extend(host.receives(0, &rip_request_from(BETA, network)));
    }
    sent.extend(host.wait(200_000));
    assert_eq!(routes_in(&sent, 0), []);
}

#[test]
fn a_router_that_disagrees_is_reported_and_not_believed() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(
        0,
        &packet(
            RIP_TYPE,
            (BEYOND, RIP),
            ("2b.ffffffffffff", RIP),
            &rip_data(RESPONSE, &[(7, 1, 2)]),
        ),
    );
    assert!(
        host.log()
            .contains("020000000097 says that this is network 0000002b, not 0000002a")
    );
    assert_eq!(
        (host.stack.address(), host.next_hop(FAR)),
        (Some(address(ALPHA)), None)
    );
}

#[test]
fn a_learned_network_number_is_replaced_only_when_no_router_confirms_it() {
    let mut host = TestNode::host(link("0.020000000001"));
    host.receives(0, &routes_from(NEAR, &[]));
    // A router's confirmation lasts 180 s.
    for (wait, network) in [(170_000, 0x2a), (20_000, 0x2b)] {
        host.wait(wait);
        host.receives(0, &routes_from(BEYOND, &[]));
        assert_eq!(host.stack.address().unwrap().network.0, network);
    }
}

#[test]
fn fewest_ticks_wins_and_then_fewest_hops() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &routes_from(NEAR, &[(7, 3, 5)]));
    for (hops, ticks, winner) in [
        (1, 6, NEAR),
        (3, 5, NEAR),
        (2, 5, NEAR_TOO),
        (9, 4, NEAR_TOO),
        (16, 1, NEAR),
    ] {
        host.receives(0, &routes_from(NEAR_TOO, &[(7, hops, ticks)]));
        assert_eq!(
            host.next_hop(FAR),
            node(winner),
            "{hops} hops, {ticks} ticks"
        );
    }
}

#[test]
fn a_route_lasts_three_minutes() {
    let mut router = TestNode::router();
    router.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    router.wait(179_000);
    assert_eq!(router.next_hop(FAR), node(NEAR));
    assert_eq!(routes_in(&router.wait(2000), 1), [(7, 16, 1)]);
    assert_eq!(router.next_hop(FAR), None);
}

#[test]
fn an_equal_router_takes_over_from_one_that_has_missed_an_update() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    for winner in [NEAR, NEAR_TOO] {
        host.wait(60_000);
        host.receives(0, &routes_from(NEAR_TOO, &[(7, 1, 2)]));
        assert_eq!(host.next_hop(FAR), node(winner));
    }
}

#[test]
fn the_default_route_leads_everywhere_else() {
    let mut host = TestNode::host(link(ALPHA));
    // Network 0xfffffffe is the default route.
    host.receives(0, &routes_from(NEAR, &[(0xffff_fffe, 1, 2)]));
    assert_eq!(host.next_hop(FAR), node(NEAR));
}

#[test]
fn a_change_triggers_an_update_with_split_horizon() {
    let mut router = TestNode::router();
    let sent = router.receives(0, &routes_from(NEAR, &[(7, 3, 5), (8, 15, 5)]));
    assert_eq!(
        (routes_in(&sent, 0), routes_in(&sent, 1)),
        (vec![], vec![(7, 4, 6)])
    );
    assert_eq!(router.receives(0, &routes_from(NEAR, &[(7, 3, 5)])), []);

    let periodic = router.wait(60_000);
    assert_eq!(routes_in(&periodic, 0), [(0x2b, 1, 2), (0xa1, 1, 2)]);
    assert_eq!(
        routes_in(&periodic, 1),
        [(7, 4, 6), (0x2a, 1, 2), (0xa1, 1, 2)]
    );
}

#[test]
fn a_route_that_moves_to_another_link_is_withdrawn_on_that_link() {
    let mut router = TestNode::router();
    router.receives(0, &routes_from(NEAR, &[(7, 3, 5)]));
    let sent = router.receives(1, &routes_from(BEYOND, &[(7, 1, 2)]));
    assert_eq!(
        (routes_in(&sent, 0), routes_in(&sent, 1)),
        (vec![(7, 2, 3)], vec![(7, 16, 1)])
    );
}

#[test]
fn a_request_is_answered_to_its_sender_with_the_networks_number() {
    let mut router = TestNode::router();
    let answer = router
        .receives(0, &rip_request_from("0.020000000002", 0xa1))
        .remove(0);
    assert_eq!(answer.to, address(BETA).node);
    assert_eq!(
        answer.packet,
        packet(
            RIP_TYPE,
            (ALPHA, RIP),
            (BETA, 0x4001),
            &rip_data(RESPONSE, &[(0xa1, 1, 2)])
        )
    );
    assert_eq!(router.receives(0, &rip_request_from(BETA, 0x77)), []);
}

#[test]
fn routes_are_withdrawn_as_soon_as_their_link_goes_down() {
    let mut router = TestNode::router();
    router.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    router.receives(0, &name_from(BETA, "beta", 1));
    router.stack.set_link_up(router.links[0], false);
    assert_eq!(
        (
            router.stack.has_route(NetworkNumber(7)),
            router.stack.resolve("beta")
        ),
        (false, None)
    );
    let sent = router.wait(30);
    assert_eq!(routes_in(&sent, 1), [(7, 16, 1), (0x2a, 16, 1)]);
    assert_eq!(
        services_in(&sent, 1),
        [sap_entry(HOST_NAME, b"beta", BETA, TCP, 16)]
    );

    router.stack.set_link_up(router.links[0], true);
    assert_eq!(routes_in(&router.wait(30), 1), [(0x2a, 1, 2)]);
}

#[test]
fn route_withdrawal_covers_every_entry_and_ends_the_updates() {
    let mut router = TestNode::router();
    router.stack.withdraw_routes(router.links[0]);
    let sent = router.wait(100_000);
    assert_eq!(routes_in(&sent, 0), [(0x2b, 16, 1), (0xa1, 16, 1)]);
    assert_eq!(
        services_in(&sent, 0),
        [sap_entry(HOST_NAME, b"alpha", "a1.000000000001", TCP, 16)]
    );
}

#[test]
fn a_full_table_keeps_its_entries_and_is_advertised_in_paced_packets() {
    let mut router = TestNode::router();
    let all: Vec<_> = (0x1000..0x1000 + 25_000)
        .map(|network| (network, 1, 2))
        .collect();
    for entries in all.chunks(50) {
        router.receives(0, &routes_from(NEAR, entries));
    }
    assert_eq!(router.stack.routes(None).count(), 20_000);
    // The router's own three networks take up entries too.
    assert_eq!(router.counter("ripTableOverflows"), 5003);
    assert_eq!(router.next_hop("1000.000000000001"), node(NEAR));

    let mut sent = router.receives(1, &rip_request_from(BEYOND, u32::MAX));
    assert!(sent.len() <= 2);
    sent.extend(router.wait(25_000));
    sent.retain(|it| it.to == address(BEYOND).node);
    // Split horizon leaves out link 1's own network.
    assert_eq!(routes_in(&sent, 1).len(), 19_999);
    assert!(sent.iter().all(|it| it.packet.len() <= 32 + 50 * 8));
}

#[test]
fn bad_packets_are_counted_and_a_routed_response_is_ignored() {
    let mut host = TestNode::host(link(ALPHA));
    for data in [&[][..], &[0, 9], &[1]] {
        host.receives(0, &packet(RIP_TYPE, (NEAR, RIP), (EVERYONE, RIP), data));
    }
    assert_eq!(host.counter("ripIncorrectPackets"), 3);
    let mut routed = routes_from(NEAR, &[(7, 1, 2)]);
    // The hop count in the IPX header.
    routed[4] = 1;
    host.receives(0, &routed);
    assert!(!host.stack.has_route(NetworkNumber(7)));
}

#[test]
fn a_server_may_bind_its_address_before_the_number_is_learned() {
    let mut host = TestNode::host(link("0.020000000001"));
    let mut bind = |at| {
        host.stack
            .udp_bind(ipxstack::address::Scope::Host(address(at).into()).port(7))
    };
    assert!(bind(ALPHA).is_ok() && bind(BETA).is_err());
}

#[test]
fn a_router_says_that_a_link_without_a_number_is_not_routed() {
    let mut router = TestNode::new(Role::Router(NetworkNumber(0xa1)), [link("0.020000000001")]);
    router.wait(5000);
    assert!(router.log().contains("give one with network="));
}

#[test]
fn a_learned_number_outlasts_a_flap_and_follows_its_own_router() {
    let mut host = TestNode::host(link("0.020000000001"));
    let number = |host: &TestNode| host.stack.address().unwrap().network.0;
    host.receives(0, &routes_from(NEAR, &[]));
    [false, true]
        .into_iter()
        .for_each(|is_up| host.stack.set_link_up(host.links[0], is_up));
    assert_eq!(number(&host), 0x2a);
    // After the flap, the first router to speak sets the number. From then on only that router,
    // whose node address ends in 97, can change it.
    for (router, network) in [(BEYOND, 0x2b), (NEAR, 0x2b), ("2c.020000000097", 0x2c)] {
        host.receives(0, &routes_from(router, &[]));
        assert_eq!(number(&host), network);
    }
}
