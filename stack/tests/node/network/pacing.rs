//! Tests of the gap between the packets of one update of RIP (routes) or SAP (services).

use super::*;

/// Advances the clock by `millis`, and returns the time, in milliseconds from now, at which each
/// response from `socket` (RIP or SAP) leaves on link 1.
fn times(router: &mut TestNode, socket: u16, millis: u64) -> Vec<u64> {
    let mut times = Vec::new();
    for time in 0..millis {
        let sent = router.wait((time > 0).into());
        let responses = sent
            .iter()
            .filter(|it| it.link == 1 && it.is_response(socket));
        times.extend(responses.map(|_| time));
    }
    times
}

/// Delivers packets on a link, without letting the node send.
fn deliver(router: &mut TestNode, link: usize, packets: impl IntoIterator<Item = Vec<u8>>) {
    for packet in packets {
        let from = Node(packet[22..28].try_into().unwrap());
        let frame = frame(Framing::EthernetII, from, Node::BROADCAST, &packet);
        router.stack.receive(router.now, router.links[link], &frame);
    }
}

fn learn_services(router: &mut TestNode, count: u32) {
    let entry = |n| sap_entry(FILE_SERVER, format!("S{n}").as_bytes(), NEAR, NCP, 1);
    deliver(
        router,
        0,
        (0..count).map(|n| services_from(NEAR, &entry(n))),
    );
}

#[test]
fn the_packets_of_every_kind_of_update_are_55_ms_apart() {
    let mut router = TestNode::router();
    // A packet holds 50 routes or 7 services, so each update here takes three packets.
    let routes = Vec::from_iter((0x100..0x100 + 120).map(|network| (network, 1, 2)));
    deliver(
        &mut router,
        0,
        routes.chunks(50).map(|it| routes_from(NEAR, it)),
    );
    assert_eq!(times(&mut router, RIP, 501), [0, 55, 110], "triggered");
    deliver(&mut router, 1, [rip_request_from(BEYOND, u32::MAX)]);
    assert_eq!(times(&mut router, RIP, 501), [0, 55, 110], "requested");
    learn_services(&mut router, 20);
    assert_eq!(times(&mut router, SAP, 501), [0, 55, 110], "triggered");

    router.wait(18_000);
    assert_eq!(times(&mut router, SAP, 1000), [500, 555, 610], "periodic");
    router.stack.start_withdrawal();
    assert!(router.stack.is_withdrawing());
    assert_eq!(times(&mut router, SAP, 500), [0, 55, 110], "withdrawn");
    assert!(!router.stack.is_withdrawing());
    router.stack.withdraw_routes(router.links[1]);
    assert_eq!(router.wait(100), []);
}

#[test]
fn the_largest_table_is_still_sent_within_the_update_interval() {
    let mut router = TestNode::router();
    // The router's own name is the 20,000th entry.
    learn_services(&mut router, 19_999);
    // The triggered update ends within a minute, and the periodic one starts at 120 s.
    router.wait(79_999);
    assert_eq!(services_in(&router.wait(60_000), 1).len(), 20_000);
}
