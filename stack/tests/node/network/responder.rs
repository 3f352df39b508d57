//! Tests of Novell's diagnostic request, which asks a station to describe itself, and of the echo
//! on IPX socket 2, which IPX inherited from Xerox's XNS.
//!
//! A diagnostic request is a count, and that many node addresses of stations that must not answer.
//! A response has version 1.0, an SPX socket number of 0, a count, and that many component types: 0
//! is IPX, 1 a router's driver, 2 a LAN driver and 5 a router. An echo starts with a 16-bit
//! operation: 1 for a request, and 2 for a reply.

use super::*;

const DIAGNOSTIC: u16 = 0x456;
const XNS_ECHO: u16 = 2;
const XNS_ECHO_TYPE: u8 = 2;

fn packets(sent: Vec<Sent>) -> Vec<Vec<u8>> {
    sent.into_iter().map(|it| it.packet).collect()
}

fn request(to: &str, data: &[u8]) -> Vec<u8> {
    packet(0, (BETA, 0x4545), (to, DIAGNOSTIC), data)
}

#[test]
fn a_host_answers_a_diagnostic_request_unless_it_is_excluded() {
    let mut host = TestNode::host(link(ALPHA));
    let response = packet(
        0,
        (ALPHA, DIAGNOSTIC),
        (BETA, 0x4545),
        &[1, 0, 0, 0, 2, 0, 2],
    );
    let [own, other] = [ALPHA, NEAR].map(|at| address(at).node.0);
    // The count is 1, so our own address after it is only junk in the sender's buffer.
    let stale = [&[1], &other[..], &own].concat();
    for (to, data) in [(ALPHA, &[0][..]), (EVERYONE, &[0; 481]), (EVERYONE, &stale)] {
        assert_eq!(
            packets(host.receives(0, &request(to, data))),
            [&response[..]]
        );
    }
    let excluding = [&[2], &other[..], &own].concat();
    assert_eq!(host.receives(0, &request(EVERYONE, &excluding)), []);
    assert_eq!(host.counter("ipxInDiagnosticRequests"), 4);
}

#[test]
fn a_router_lists_as_many_of_its_networks_as_fit_the_smallest_mtu() {
    let sent = TestNode::router().receives(0, &request(ALPHA, &[0]));
    // After its components, a router lists a count and its networks. Kind 1 is its internal
    // network, and 0 a LAN.
    let network = |kind, at| [&[kind], &address(at).octets()[..]].concat();
    let expected = [
        vec![1, 0, 0, 0, 3, 0, 1, 5, 3],
        network(1, "a1.000000000001"),
        network(0, ALPHA),
        network(0, "2b.020000000001"),
    ];
    assert_eq!(sent[0].packet[30..], expected.concat());

    let links = (0x2a..0x7a).map(|network| link(&format!("{network:x}.020000000001")));
    let mut large = TestNode::new(Role::Router(NetworkNumber(0xa1)), links);
    large.wait(40_000);
    let response = &large.receives(0, &request(ALPHA, &[0]))[0].packet;
    // Byte 38 is the count. Only 48 networks, of 11 bytes each, fit in 576 bytes.
    assert_eq!((response[38], response.len()), (48, 39 + 48 * 11));
}

#[test]
fn an_echo_request_on_socket_2_comes_back_as_a_reply() {
    let mut host = TestNode::host(link(ALPHA));
    let request = packet(
        XNS_ECHO_TYPE,
        (BETA, 0x4001),
        (EVERYONE, XNS_ECHO),
        b"\0\x01odd",
    );
    let reply = packet(
        XNS_ECHO_TYPE,
        (ALPHA, XNS_ECHO),
        (BETA, 0x4001),
        b"\0\x02odd",
    );
    assert_eq!(packets(host.receives(0, &request)), [reply]);
}

#[test]
fn replies_and_bad_requests_are_counted_and_not_answered() {
    let mut host = TestNode::host(link(ALPHA));
    let response = [1, 0, 0, 0, 2, 0, 2];
    let advertisement = rip_data(REQUEST, &[(7, 1, 1)]);
    // A truncated list, a diagnostic response, an echo request whose reply would be a RIP response,
    // an echo reply, and an empty packet.
    for (from, to, data, counter) in [
        (0x4001, DIAGNOSTIC, &[2; 12][..], "ipxUnansweredRequests"),
        (DIAGNOSTIC, DIAGNOSTIC, &response, "ipxUnansweredRequests"),
        (RIP, XNS_ECHO, &advertisement, "ipxUnansweredRequests"),
        (XNS_ECHO, XNS_ECHO, &[0, 2], "ipxInUnknownSockets"),
        (XNS_ECHO, XNS_ECHO, &[], "ipxInUnknownSockets"),
    ] {
        let before = host.counter(counter);
        assert_eq!(
            host.receives(0, &packet(0, (BETA, from), (ALPHA, to), data)),
            []
        );
        assert_eq!(host.counter(counter), before + 1, "{data:?}");
    }
}

#[test]
fn a_netbios_broadcast_draws_no_reply() {
    let requests: [(u16, &[u8]); 5] = [
        (DIAGNOSTIC, &[0]),
        (XNS_ECHO, &[0, 1]),
        (ECHO, b"Ping\x01\x00\x12\x34\x00\x00"),
        // A RIP request for every route, and a SAP query for every service.
        (0x453, b"\x00\x01\xff\xff\xff\xff\xff\xff\xff\xff"),
        (0x452, b"\x00\x01\xff\xff"),
    ];
    for (socket, data) in requests {
        for (packet_type, replies) in [(0, 1), (NETBIOS_TYPE, 0)] {
            let request = packet(packet_type, (BETA, 0x4545), (EVERYONE, socket), data);
            let sent = TestNode::router().receives(0, &request);
            assert_eq!(sent.len(), replies, "{socket:#x}, type {packet_type}");
        }
    }
}

#[test]
fn a_flood_of_diagnostic_requests_leaves_room_for_rip() {
    let mut router = TestNode::router();
    let (from, to) = (address(BETA).node, address(ALPHA).node);
    let flood = frame(Framing::EthernetII, from, to, &request(ALPHA, &[0]));
    (0..1000).for_each(|_| router.stack.receive(router.now, router.links[0], &flood));
    let sent = router.receives(0, &rip_request_from(NEAR, 0x2b));
    assert_eq!(routes_in(&sent, 0), [(0x2b, 1, 2)]);
    assert!(router.counter("ipxUnansweredRequests") > 800);
}
