//! Tests of IPXWAN, the handshake by which two routers start a link, on X.25 circuits.
//!
//! Both routers send Timer Requests. The one with the lower primary network number answers, and is
//! the *slave*. The *master* then sends the delay and the link's network number in an Information
//! Request. The router under test has the number `OWN` (0x50), and its peer `LOWER` (0x10) or
//! `HIGHER`. An X.25 Clear closes the circuit.
//!
//! "The port" is the WAN `Port` under test. A negotiation times out after 60 s. The link delay is
//! 330 ms for each tick (1/18 s) of the round trip, so an immediate answer gives a delay of 330.

use ipxstack::LinkConfig;
use ipxstack::address::{IpxAddress, NetworkNumber, Node};
use ipxstack::raw::Outgoing;
use ipxstack_wan::{NegotiatedLink, Role, Router, State};

use crate::fixture::{Circuit, Fixture, HIGHER, LOWER, OWN, listener_config, router};
use crate::packets::{
    ANY_INFORMATION, INFORMATION_REQUEST, INFORMATION_RESPONSE, RIP, SNAP_IPX, TIMER_REQUEST,
    TIMER_RESPONSE, hex, information, timer, timer_request, timer_response, wan_option,
};
use crate::x25::MOD_8;

/// Calls the port, and consumes its first Timer Request.
fn call(fixture: &mut Fixture) -> Circuit {
    let mut circuit = Circuit::call(fixture, "111", SNAP_IPX);
    circuit.port_sends(fixture, &[&timer_request(OWN, 0)]);
    circuit
}

/// Brings up a link with the port as master, which must choose `network`.
fn open_as_master(fixture: &mut Fixture, network: u32) -> Circuit {
    let mut circuit = call(fixture);
    circuit.port_receives(fixture, &timer_request(LOWER, 0));
    circuit.port_receives(fixture, &timer_response(LOWER, 0));
    circuit.port_sends(
        fixture,
        &[&information(
            INFORMATION_REQUEST,
            OWN,
            330,
            network,
            "ALPHA",
        )],
    );
    circuit.port_receives(
        fixture,
        &information(INFORMATION_RESPONSE, LOWER, 330, network, "BETA"),
    );
    circuit
}

/// Plays the port's master, and offers it `network`, with a delay of 990 ms and a terminal escape
/// sequence in the router name.
fn open_as_slave(fixture: &mut Fixture, network: u32) -> Circuit {
    let mut circuit = call(fixture);
    circuit.port_receives(fixture, &timer_request(HIGHER, 0));
    circuit.port_sends(fixture, &[&timer_response(OWN, 0)]);
    circuit.port_receives(
        fixture,
        &information(INFORMATION_REQUEST, HIGHER, 990, network, "B2\x1b[m"),
    );
    circuit
}

#[test]
fn the_higher_number_is_master_and_numbers_the_link() {
    let mut fixture = Fixture::listener(|_| {});
    open_as_master(&mut fixture, 0x100);
    // Each router's node address is its primary number followed by two zero octets.
    let negotiated = NegotiatedLink {
        role: Some(Role::Master),
        peer_name: "BETA".into(),
        peer_node: "000000100000".parse().ok(),
        network: NetworkNumber(0x100),
        delay: 330,
    };
    assert_eq!(fixture.negotiated_links(), [negotiated]);
    let link = fixture.io.stack.link(fixture.port.links()[0]);
    assert_eq!(
        (link.address().to_string().as_str(), link.ticks),
        ("00000100.000000500000", 6)
    );
}

#[test]
fn the_slave_repeats_the_masters_values_and_escapes_its_name() {
    let mut fixture = Fixture::listener(|_| {});
    open_as_slave(&mut fixture, 0x777).port_sends(
        &mut fixture,
        &[&information(INFORMATION_RESPONSE, OWN, 990, 0x777, "ALPHA")],
    );
    let negotiated = fixture.negotiated_links().remove(0);
    assert_eq!(
        (negotiated.role, &*negotiated.peer_name),
        (Some(Role::Slave), "B2\\x1b[m")
    );
    // The delay of 990 ms, in ticks of 55 ms.
    assert_eq!(fixture.io.stack.link(fixture.port.links()[0]).ticks, 18);
    assert!(fixture.has_route(0x777));
}

#[test]
fn the_delay_is_whole_ticks_from_the_latest_request() {
    // The delay is capped at 198 ticks, the most that fits in 16 bits.
    for (round_trip, delay) in [
        (0.11, 330),
        (0.112, 660),
        (1.0, 5940),
        (11.01, 65340),
        (19.0, 65340),
    ] {
        let mut fixture = Fixture::listener(|_| {});
        let mut circuit = call(&mut fixture);
        // The second request goes out after 20 s.
        fixture.wait(20.0 + round_trip);
        circuit.port_receives(&mut fixture, &timer_response(LOWER, 0));
        circuit.port_sends(&mut fixture, &[&timer_request(OWN, 1)]);
        circuit.port_receives(&mut fixture, &timer_response(LOWER, 1));
        circuit.port_sends(
            &mut fixture,
            &[&information(
                INFORMATION_REQUEST,
                OWN,
                delay,
                0x100,
                "ALPHA",
            )],
        );
    }
}

#[test]
fn requests_are_repeated_every_20_seconds_until_the_time_out() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    fixture.wait(19.9);
    for sequence in [1, 2] {
        circuit.port_sends(&mut fixture, &[]);
        fixture.wait(0.2);
        circuit.port_sends(&mut fixture, &[&timer_request(OWN, sequence)]);
        fixture.wait(19.8);
    }
    fixture.wait(0.2);
    fixture.sends(circuit.stream, &[&MOD_8.clear(0)]);
    fixture.assert_logged("does not answer IPXWAN");
}

#[test]
fn information_is_never_sent_twice() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    circuit.port_receives(&mut fixture, &timer_response(LOWER, 0));
    circuit.port_sends(
        &mut fixture,
        &[&information(INFORMATION_REQUEST, OWN, 330, 0x100, "ALPHA")],
    );
    // A Timer Request does not restart the negotiation, and a response about another network does
    // not complete it.
    circuit.port_receives(&mut fixture, &timer_request(LOWER, 0));
    circuit.port_receives(
        &mut fixture,
        &information(INFORMATION_RESPONSE, LOWER, 330, 0x101, "BETA"),
    );
    fixture.wait(59.9);
    circuit.port_sends(&mut fixture, &[]);
    fixture.wait(0.2);
    fixture.sends(circuit.stream, &[&MOD_8.clear(0)]);
    // The peer may have refused that number, so the next link gets another.
    open_as_master(&mut fixture, 0x101);
    open_as_master(&mut fixture, 0x100);
}

#[test]
fn unknown_options_are_answered_with_no() {
    // Option 0 is the routing type: 00 for RIP, and 01 here for a protocol that the port lacks.
    // Option 0x80 is Telebit's header compression. `no_` marks an option that is refused.
    let [nlsp, no_nlsp] = &[true, false].map(|accept| wan_option(0, accept, "01"));
    let [telebit, no_telebit] = &[true, false].map(|accept| wan_option(0x80, accept, "000010"));
    let no_rip = &wan_option(0, false, "00");
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    circuit.port_receives(
        &mut fixture,
        &timer(TIMER_REQUEST, HIGHER, 7, &[nlsp, RIP, telebit, RIP]),
    );
    circuit.port_sends(
        &mut fixture,
        &[&timer(
            TIMER_RESPONSE,
            OWN,
            7,
            &[no_nlsp, RIP, no_telebit, no_rip],
        )],
    );
    circuit.port_receives(&mut fixture, &timer(TIMER_REQUEST, HIGHER, 8, &[nlsp]));
    circuit.port_sends(
        &mut fixture,
        &[&timer(TIMER_RESPONSE, OWN, 8, &[RIP, no_nlsp])],
    );
}

#[test]
fn a_slave_without_rip_is_disconnected() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    circuit.port_receives(
        &mut fixture,
        &timer(TIMER_RESPONSE, LOWER, 0, &[&wan_option(0, false, "00")]),
    );
    assert!(fixture.stream(circuit.stream).is_closed);
    fixture.assert_logged("refuses to route by RIP");
}

/// Every IPXWAN packet must start with the identifier "WASM".
#[test]
fn a_packet_without_the_identifier_is_discarded() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    circuit.port_receives(
        &mut fixture,
        &timer_request(HIGHER, 0).replace(&hex(b"WASM"), &hex(b"WASN")),
    );
    circuit.port_sends(&mut fixture, &[]);
    assert_eq!(fixture.port.drops().counter("wanInErrors"), 1);
}

#[test]
fn equal_primary_numbers_get_no_answer_and_a_remedy() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    circuit.port_receives(&mut fixture, &timer_request(OWN, 0));
    circuit.port_sends(&mut fixture, &[]);
    fixture
        .assert_logged("primary number 00000050: give one of them a different --internal-network");
    fixture.wait(60.1);
    assert!(fixture.stream(circuit.stream).is_closed);
}

#[test]
fn each_link_has_its_own_number_and_returns_it() {
    let mut fixture = Fixture::listener(|_| {});
    let first = open_as_master(&mut fixture, 0x100);
    open_as_master(&mut fixture, 0x101);
    let mut third = call(&mut fixture);
    third.port_receives(&mut fixture, &timer_response(LOWER, 0));
    fixture.sends(third.stream, &[&MOD_8.clear(0)]);
    fixture.assert_logged("give a larger --wan-pool");

    fixture.receives(first.stream, &MOD_8.clear(0));
    assert_eq!(
        [0x100, 0x101].map(|it| fixture.has_route(it)),
        [false, true]
    );
    open_as_master(&mut fixture, 0x100);
    assert_eq!(fixture.states(), [State::Up; 2]);
}

#[test]
fn a_master_without_a_pool_says_so() {
    let router = Router {
        pool: None,
        ..router()
    };
    let mut fixture = Fixture::new(listener_config(|_| {}), Some(router));
    call(&mut fixture).port_receives(&mut fixture, &timer_response(LOWER, 0));
    fixture.assert_logged("add --wan-pool");
    assert_eq!(fixture.states(), [State::Listening]);
    assert!(fixture.status_error().unwrap().contains("add --wan-pool"));
}

#[test]
fn a_slave_that_is_cleared_before_the_information_request_logs_a_remedy() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = call(&mut fixture);
    circuit.port_receives(&mut fixture, &timer_request(HIGHER, 0));
    fixture.receives(circuit.stream, &MOD_8.clear(0));
    fixture.assert_logged("check that it has a free network number");
}

#[test]
fn a_peer_without_an_address_is_named_the_peer_in_the_log() {
    let mut fixture = Fixture::caller(|it| it.remote = Default::default());
    let stream = fixture.open_requested();
    fixture.receives(stream, &MOD_8.clear(0));
    fixture.assert_logged("the peer cleared the call");
}

#[test]
fn a_program_cannot_send_ipxwan_packets() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = open_as_slave(&mut fixture, 0x777);
    circuit.port_sends(&mut fixture, &[ANY_INFORMATION]);
    let everybody = IpxAddress {
        network: NetworkNumber::LOCAL,
        node: Node::BROADCAST,
    };
    let from = fixture.io.stack.raw_bind(0).unwrap().into();
    // 0x9004 is IPXWAN's socket number. The data is an IPXWAN Timer Request without options. To any
    // other socket it passes, in an IPX packet of 0x29 octets.
    for (socket, passed) in [(0x9004, &[][..]), (0x9005, &["ffff 0029 .."])] {
        let packet = Outgoing {
            from,
            to: (everybody, socket),
            packet_type: 4,
            may_fragment: false,
            data: b"WASM\0\0\0\0\x50\0\0",
        };
        fixture.io.stack.raw_send(fixture.io.now, &packet).unwrap();
        fixture.iterate();
        circuit.port_sends(&mut fixture, passed);
    }
    assert_eq!(fixture.port.drops().counter("wanOutDiscards"), 1);
}

#[test]
fn a_number_that_is_in_use_is_neither_given_nor_taken() {
    let mut fixture = Fixture::listener(|_| {});
    let lan = LinkConfig::ethernet(NetworkNumber(0x100), Node([2; 6]));
    fixture.io.stack.add_link(lan);
    open_as_master(&mut fixture, 0x101);
    // Reserved, either router's primary number, the LAN's, the first link's, and reserved.
    for network in [0, OWN, HIGHER, 0x100, 0x101, u32::MAX] {
        let stream = open_as_slave(&mut fixture, network).stream;
        fixture.sends(stream, &[&MOD_8.clear(0)]);
    }
    fixture.assert_logged("network 00000100, which cannot be used here: change its --wan-pool");
}

#[test]
fn a_timer_request_on_a_link_that_is_up_starts_over() {
    let mut fixture = Fixture::listener(|_| {});
    let mut circuit = open_as_slave(&mut fixture, 0x777);
    circuit.port_sends(&mut fixture, &[ANY_INFORMATION]);
    // A forwarded Timer Request is not from the neighbour, and is ignored. The replacement sets the
    // hop count, which precedes the packet type 04, to 1.
    circuit.port_receives(
        &mut fixture,
        &timer_request(HIGHER, 0).replacen(" 00 04 ", " 01 04 ", 1),
    );
    assert!(fixture.has_route(0x777));
    circuit.port_receives(&mut fixture, &timer_request(HIGHER, 0));
    assert!(!fixture.has_route(0x777));
    circuit.port_sends(
        &mut fixture,
        &[&timer_request(OWN, 0), &timer_response(OWN, 0)],
    );
    circuit.port_receives(
        &mut fixture,
        &information(INFORMATION_REQUEST, HIGHER, 330, 0x777, "BETA"),
    );
    assert!(fixture.has_route(0x777));
}

#[test]
fn a_called_circuit_keeps_its_link_after_a_reset_but_not_after_tcp_closes() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = open_as_master(&mut fixture, 0x100).stream;
    fixture.receives(stream, &MOD_8.reset(0, 0));
    assert!(fixture.has_route(0x100));
    fixture.hang_up(stream);
    assert!(!fixture.has_route(0x100));
    assert_eq!(
        (fixture.states(), fixture.port.links()),
        (vec![State::Listening], &[][..])
    );
}
