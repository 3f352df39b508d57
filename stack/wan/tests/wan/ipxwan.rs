//! IPXWAN, on switched circuits.

use ipxstack::LinkConfig;
use ipxstack::address::{IpxAddress, NetworkNumber, Node};
use ipxstack::raw::Outgoing;
use ipxstack_wan::{Agreement, Role, Router, State};

use crate::packets::{FOR_IPX, RIP, information, timer, timer_request, timer_response};
use crate::rig::{Circuit, HIGHER, LOWER, OWN, Rig, listener, router};

fn call(rig: &mut Rig) -> Circuit {
    let mut circuit = Circuit::call(rig, "111", FOR_IPX);
    circuit.gets(rig, &[&timer_request(OWN, 0)]);
    circuit
}

/// Brings up a link with the port as master, which must choose `network`.
fn lead(rig: &mut Rig, network: u32) -> Circuit {
    let mut circuit = call(rig);
    circuit.send(rig, &timer_request(LOWER, 0));
    circuit.send(rig, &timer_response(LOWER, 0));
    circuit.gets(rig, &[&information(2, OWN, 330, network, "ALPHA")]);
    circuit.send(rig, &information(3, LOWER, 330, network, "BETA"));
    circuit
}

fn follow(rig: &mut Rig, network: u32) -> Circuit {
    let mut circuit = call(rig);
    circuit.send(rig, &timer_request(HIGHER, 0));
    circuit.gets(rig, &[&timer_response(OWN, 0)]);
    circuit.send(rig, &information(2, HIGHER, 990, network, "B2\x1b[m"));
    circuit
}

#[test]
fn the_higher_number_is_master_and_numbers_the_link() {
    let mut rig = Rig::listener(|_| {});
    lead(&mut rig, 0x100);
    let agreement = Agreement {
        role: Role::Master,
        peer_name: "BETA".into(),
        peer: NetworkNumber(LOWER),
        network: NetworkNumber(0x100),
        delay: 330,
    };
    assert_eq!(rig.agreements(), [agreement]);
    let link = rig.world.stack.link(rig.port.links()[0]);
    assert_eq!(
        (link.address().to_string().as_str(), link.ticks),
        ("00000100.000000500000", 6)
    );
}

#[test]
fn the_slave_turns_the_terms_round_and_escapes_the_name() {
    let mut rig = Rig::listener(|_| {});
    follow(&mut rig, 0x777).gets(&mut rig, &[&information(3, OWN, 990, 0x777, "ALPHA")]);
    let agreement = rig.agreements().remove(0);
    assert_eq!(
        (agreement.role, &*agreement.peer_name),
        (Role::Slave, "B2\\x1b[m")
    );
    assert_eq!(rig.world.stack.link(rig.port.links()[0]).ticks, 18);
    assert!(rig.has_route(0x777));
}

#[test]
fn the_delay_is_whole_ticks_from_the_latest_request() {
    for (round_trip, delay) in [
        (0.11, 330),
        (0.112, 660),
        (1.0, 5940),
        (11.01, 65340),
        (19.0, 65340),
    ] {
        let mut rig = Rig::listener(|_| {});
        let mut circuit = call(&mut rig);
        rig.wait(20.0 + round_trip);
        circuit.send(&mut rig, &timer_response(LOWER, 0));
        circuit.gets(&mut rig, &[&timer_request(OWN, 1)]);
        circuit.send(&mut rig, &timer_response(LOWER, 1));
        circuit.gets(&mut rig, &[&information(2, OWN, delay, 0x100, "ALPHA")]);
    }
}

#[test]
fn requests_are_repeated_every_20_seconds_until_the_time_out() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    rig.wait(19.9);
    for sequence in [1, 2] {
        circuit.gets(&mut rig, &[]);
        rig.wait(0.2);
        circuit.gets(&mut rig, &[&timer_request(OWN, sequence)]);
        rig.wait(19.8);
    }
    rig.wait(0.2);
    rig.sends(circuit.pipe, &["1001 13 0000"]);
    rig.has_logged("does not answer IPXWAN");
}

#[test]
fn information_is_never_sent_twice() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    circuit.send(&mut rig, &timer_response(LOWER, 0));
    circuit.gets(&mut rig, &[&information(2, OWN, 330, 0x100, "ALPHA")]);
    // Nor does a request start the exchange over, or an answer about another network end it.
    circuit.send(&mut rig, &timer_request(LOWER, 0));
    circuit.send(&mut rig, &information(3, LOWER, 330, 0x101, "BETA"));
    rig.wait(59.9);
    circuit.gets(&mut rig, &[]);
    rig.wait(0.2);
    rig.sends(circuit.pipe, &["1001 13 0000"]);
    // The peer may have refused that number, so the next link gets another.
    lead(&mut rig, 0x101);
    lead(&mut rig, 0x100);
}

#[test]
fn unknown_options_are_answered_with_no() {
    let (nlsp, telebit) = ("00 01 0001 01", "80 01 0003 000010");
    let (no_nlsp, no_telebit, no_rip) = ("00 00 0001 01", "80 00 0003 000010", "00 00 0001 00");
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    circuit.send(&mut rig, &timer(0, HIGHER, 7, &[nlsp, RIP, telebit, RIP]));
    circuit.gets(
        &mut rig,
        &[&timer(1, OWN, 7, &[no_nlsp, RIP, no_telebit, no_rip])],
    );
    circuit.send(&mut rig, &timer(0, HIGHER, 8, &[nlsp]));
    circuit.gets(&mut rig, &[&timer(1, OWN, 8, &[RIP, no_nlsp])]);
}

#[test]
fn a_slave_without_rip_is_disconnected() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    circuit.send(&mut rig, &timer(1, LOWER, 0, &["00 00 0001 00"]));
    assert!(rig.wire(circuit.pipe).is_closed);
    rig.has_logged("refuses to route by RIP");
}

#[test]
fn a_packet_without_the_identifier_is_discarded() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    circuit.send(
        &mut rig,
        &timer_request(HIGHER, 0).replace("5741534d", "5741534e"),
    );
    circuit.gets(&mut rig, &[]);
    assert_eq!(rig.port.counters().in_errors, 1);
}

#[test]
fn equal_primary_numbers_get_no_answer_and_a_remedy() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    circuit.send(&mut rig, &timer_request(OWN, 0));
    circuit.gets(&mut rig, &[]);
    rig.has_logged("primary number 00000050: give one another --internal-network");
    rig.wait(60.1);
    assert!(rig.wire(circuit.pipe).is_closed);
}

#[test]
fn each_link_has_its_own_number_and_returns_it() {
    let mut rig = Rig::listener(|_| {});
    let first = lead(&mut rig, 0x100);
    lead(&mut rig, 0x101);
    let mut third = call(&mut rig);
    third.send(&mut rig, &timer_response(LOWER, 0));
    rig.sends(third.pipe, &["1001 13 0000"]);
    rig.has_logged("give a larger --wan-pool");

    rig.gets(first.pipe, "1001 13 0000");
    assert_eq!([0x100, 0x101].map(|it| rig.has_route(it)), [false, true]);
    lead(&mut rig, 0x100);
    assert_eq!(rig.states(), [State::Up; 2]);
}

#[test]
fn a_master_without_a_pool_says_so() {
    let router = Router {
        pool: None,
        ..router()
    };
    let mut rig = Rig::new(listener(|_| {}), Some(router));
    call(&mut rig).send(&mut rig, &timer_response(LOWER, 0));
    rig.has_logged("add --wan-pool");
    assert_eq!(rig.states(), [State::Listening]);
    assert!(rig.reason().unwrap().contains("add --wan-pool"));
}

#[test]
fn a_slave_that_is_cleared_before_the_terms_says_what_to_check() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = call(&mut rig);
    circuit.send(&mut rig, &timer_request(HIGHER, 0));
    rig.gets(circuit.pipe, "1001 13 0000");
    rig.has_logged("check that it has a network number");
}

#[test]
fn a_peer_without_an_address_is_called_the_peer() {
    let mut rig = Rig::caller(|it| it.remote = Default::default());
    let pipe = rig.pick_up();
    rig.gets(pipe, "1001 13 0000");
    rig.has_logged("the peer cleared the call");
}

#[test]
fn a_program_cannot_speak_ipxwan_for_its_router() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = follow(&mut rig, 0x777);
    circuit.gets(&mut rig, &["ffff 0063 .."]);
    let everybody = IpxAddress {
        network: NetworkNumber::LOCAL,
        node: Node::BROADCAST,
    };
    let from = rig.world.stack.raw().bind(0).unwrap();
    for (socket, passed) in [(0x9004, &[][..]), (0x9005, &["ffff 0029 .."])] {
        let packet = Outgoing {
            from,
            to: (everybody, socket),
            packet_type: 4,
            may_fragment: false,
            data: b"WASM\0\0\0\0\x50\0\0",
        };
        rig.world.stack.raw_send(&packet).unwrap();
        rig.turn();
        circuit.gets(&mut rig, passed);
    }
    assert_eq!(rig.port.counters().out_discards, 1);
}

#[test]
fn a_number_that_is_in_use_is_neither_given_nor_taken() {
    let mut rig = Rig::listener(|_| {});
    let lan = LinkConfig::ethernet(NetworkNumber(0x100), Node([2; 6]));
    rig.world.stack.add_link(lan);
    lead(&mut rig, 0x101);
    for network in [0, OWN, HIGHER, 0x100, 0x101, u32::MAX] {
        let pipe = follow(&mut rig, network).pipe;
        rig.sends(pipe, &["1001 13 0000"]);
    }
    rig.has_logged("network 00000100, which cannot be used here: change its --wan-pool");
}

#[test]
fn a_timer_request_on_a_link_that_is_up_starts_over() {
    let mut rig = Rig::listener(|_| {});
    let mut circuit = follow(&mut rig, 0x777);
    circuit.gets(&mut rig, &["ffff 0063 .."]);
    // One that a router has passed on is not the neighbour's.
    circuit.send(
        &mut rig,
        &timer_request(HIGHER, 0).replacen(" 00 04 ", " 01 04 ", 1),
    );
    assert!(rig.has_route(0x777));
    circuit.send(&mut rig, &timer_request(HIGHER, 0));
    assert!(!rig.has_route(0x777));
    circuit.gets(&mut rig, &[&timer_request(OWN, 0), &timer_response(OWN, 0)]);
    circuit.send(&mut rig, &information(2, HIGHER, 330, 0x777, "BETA"));
    assert!(rig.has_route(0x777));
}

#[test]
fn a_switched_circuit_keeps_its_link_through_a_reset_and_not_a_hang_up() {
    let mut rig = Rig::listener(|_| {});
    let pipe = lead(&mut rig, 0x100).pipe;
    rig.gets(pipe, "1001 1b 0000");
    assert!(rig.has_route(0x100));
    rig.hang_up(pipe);
    assert!(!rig.has_route(0x100));
    assert_eq!(
        (rig.states(), rig.port.links()),
        (vec![State::Listening], &[][..])
    );
}
