//! Tests of permanent virtual circuits (PVCs) on X.25 over TCP (XOT).
//!
//! "The port" is the WAN `Port` under test. The *initiator* opens the TCP connection, and sends a
//! setup packet that names an interface and a channel (circuit number) at each end. After the
//! answer, an X.25 Reset starts the sequence numbers, and the routers run their IPXWAN handshake.

use ipxstack_wan::{FlowControl, PvcConfig, State, XotConfig};

use crate::fixture::{Circuit, Fixture, HIGHER, OWN};
use crate::packets::{
    ANY_INFORMATION, ANY_TIMER_PACKET, INFORMATION_REQUEST, hex, information, timer_request,
    timer_response,
};
use crate::x25::{MOD_8, NETWORK_OPERATIONAL, PVC_SETUP, PvcSetup, diagnostic, pvc_status};

/// Configures a PVC from channel 5 of "S0" to channel 6 of "Se1". The windows are 3 inbound and 4
/// outbound.
fn permanent(xot: &mut XotConfig) {
    xot.permanent = Some(PvcConfig {
        interfaces: ["S0".into(), "Se1".into()],
        channels: [5, 6],
    });
    xot.flow = FlowControl::both(1024, 3);
    xot.flow.outbound.window = 4;
}

/// The setup packet that the port sends as the initiator.
fn port_request() -> String {
    peer_answer(pvc_status::OK)
}

/// The scripted peer's answer to [`port_request`], which differs from it only in the status.
fn peer_answer(status: u8) -> String {
    MOD_8.channel(5).pvc_setup(PvcSetup {
        status,
        ends: [("S0", 5), ("Se1", 6)],
        windows: [3, 4],
        ..PEER_REQUEST
    })
}

/// The peer's request. The case of its interface names differs from the configuration.
const PEER_REQUEST: PvcSetup = PvcSetup {
    version: 0x81,
    status: pvc_status::OK,
    ends: [("sE1", 6), ("s0", 5)],
    windows: [4, 3],
    packet_sizes: [1024; 2],
};

fn peer_request() -> String {
    peer_request_with(|_| {})
}

fn peer_request_with(change: impl FnOnce(&mut PvcSetup)) -> String {
    let mut setup = PEER_REQUEST;
    change(&mut setup);
    MOD_8.channel(6).pvc_setup(setup)
}

/// The port's answer to [`peer_request`]. It repeats the request, but with `status` and the port's
/// own windows.
fn port_answer(status: u8) -> String {
    peer_request_with(|it| (it.status, it.windows) = (status, [3, 4]))
}

#[test]
fn the_initiator_sets_up_resets_and_runs_ipxwan() {
    // Either status means success. The peer may confirm the port's Reset, or cross it with its own.
    for (status, reset) in [
        (pvc_status::OK, &MOD_8.channel(5).reset_confirm()),
        (
            pvc_status::CONNECTED,
            &MOD_8.channel(5).reset(NETWORK_OPERATIONAL, 0),
        ),
    ] {
        let mut fixture = Fixture::caller(permanent);
        let stream = fixture.open_requested();
        fixture.sends(stream, &[&port_request()]);
        fixture.receives(stream, &peer_answer(status));
        fixture.sends(stream, &[&MOD_8.channel(5).reset(0, 0)]);
        fixture.receives(stream, reset);
        Circuit::on(stream).port_sends(&mut fixture, &[&timer_request(OWN, 0)]);
    }
}

#[test]
fn a_permanent_circuit_never_idles_and_starts_over_at_a_reset() {
    let mut fixture = Fixture::listener(permanent);
    let stream = fixture.connect();
    fixture.receives(stream, &peer_request());
    fixture.sends(
        stream,
        &[&port_answer(pvc_status::OK), &MOD_8.channel(6).reset(0, 0)],
    );
    fixture.receives(stream, &MOD_8.channel(6).reset_confirm());
    let mut circuit = Circuit::on(stream);
    circuit.port_receives(&mut fixture, &timer_request(HIGHER, 0));
    circuit.port_receives(
        &mut fixture,
        &information(INFORMATION_REQUEST, HIGHER, 330, 0x777, "BETA"),
    );
    circuit.port_sends(
        &mut fixture,
        &[
            &timer_request(OWN, 0),
            &timer_response(OWN, 0),
            ANY_INFORMATION,
        ],
    );
    // Far longer than the 90 s after which an idle circuit that a call opened is cleared (closed).
    fixture.wait(1000.0);
    assert_eq!(fixture.states(), [State::Up]);

    fixture.receives(stream, &MOD_8.channel(6).reset(0, 0));
    fixture.sends(
        stream,
        &[
            &MOD_8.channel(6).reset_confirm(),
            &MOD_8.channel(6).data(0, 0, ANY_TIMER_PACKET),
        ],
    );
    assert!(!fixture.has_route(0x777));
    // A PVC is never cleared: a Clear gets a Reset, and a failure closes TCP without a Clear.
    fixture.receives(stream, &MOD_8.channel(6).clear(0));
    fixture.sends(
        stream,
        &[&MOD_8.channel(6).reset(0, diagnostic::INVALID_ON_PVC)],
    );
    // IPXWAN, which the Reset restarted, fails after 60 s without an answer.
    fixture.wait(61.0);
    fixture.sends(stream, &[]);
    assert!(fixture.stream(stream).is_closed);
}

#[test]
fn each_mismatch_has_its_status() {
    let mut fixture = Fixture::listener(permanent);
    let truncated = peer_request().strip_suffix(&hex(b"s0")).unwrap().to_owned();
    for (wrong, status) in [
        (
            peer_request_with(|it| it.ends[1].0 = "s9"),
            pvc_status::NO_SUCH_INTERFACE,
        ),
        (
            peer_request_with(|it| it.ends[1].1 = 9),
            pvc_status::NO_SUCH_PVC,
        ),
        (
            peer_request_with(|it| it.ends[0].1 = 9),
            pvc_status::CONFIGURATION_MISMATCH,
        ),
        (
            peer_request_with(|it| it.windows = [3, 4]),
            pvc_status::FLOW_CONTROL_MISMATCH,
        ),
        (
            peer_request_with(|it| it.packet_sizes[1] = 128),
            pvc_status::FLOW_CONTROL_MISMATCH,
        ),
        (
            peer_request_with(|it| it.windows[0] = 8),
            pvc_status::FLOW_CONTROL_UNSUPPORTED,
        ),
        (
            peer_request_with(|it| it.version = 0x80),
            pvc_status::PROTOCOL_ERROR,
        ),
        (
            peer_request_with(|it| it.status = pvc_status::CONNECTED),
            pvc_status::PROTOCOL_ERROR,
        ),
        (truncated, pvc_status::PROTOCOL_ERROR),
    ] {
        let stream = fixture.connect();
        fixture.receives(stream, &wrong);
        let answer = fixture.take_sent(stream).concat();
        // Octet 4 is the status. From octet 11, every refusal states the port's own windows (3 and
        // 4) and packet sizes (2^10 each).
        assert_eq!(
            (answer[4], &answer[11..15]),
            (status, &[3, 4, 10, 10][..]),
            "{wrong}"
        );
        assert!(fixture.stream(stream).is_closed);
    }
    // A correct request is refused too, if the circuit is already in use.
    let [first, second] = [(); 2].map(|()| fixture.connect());
    fixture.receives(first, &peer_request());
    fixture.receives(second, &peer_request());
    fixture.sends(second, &[&port_answer(pvc_status::CONFIGURATION_MISMATCH)]);
    assert!(!fixture.stream(first).is_closed);
}

#[test]
fn a_listener_without_a_pvc_refuses_the_setup() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &peer_request());
    // Version 0x81, and the status "no such PVC".
    fixture.sends(stream, &[&MOD_8.channel(6).packet(PVC_SETUP, "81 16 ..")]);
}

#[test]
fn a_refused_setup_is_tried_again_after_five_minutes() {
    let mut fixture = Fixture::caller(permanent);
    let stream = fixture.open_requested();
    fixture.receives(stream, &peer_answer(pvc_status::FLOW_CONTROL_MISMATCH));
    fixture.assert_logged("differ in window= or packet-size=");
    fixture.wait(299.0);
    assert_eq!(fixture.requested, []);
    // The retry comes after 300 s plus up to 50% of jitter, so within 450 s.
    fixture.wait(152.0);
    let stream = fixture.open_requested();
    fixture.sends(stream, &[&port_request()]);
}

fn calling_and_listening() -> Fixture {
    Fixture::caller(|it| {
        permanent(it);
        it.listens = true;
    })
}

/// In a collision, each end has connected to the other and sent a setup packet.
#[test]
fn in_a_collision_the_incoming_attempt_is_closed() {
    let mut fixture = calling_and_listening();
    let (own, incoming) = (fixture.open_requested(), fixture.connect());
    fixture.receives(incoming, &peer_request());
    fixture.sends(incoming, &[]);
    assert_eq!(
        [own, incoming].map(|it| fixture.stream(it).is_closed),
        [false, true]
    );
    fixture.hang_up(own);
    // The first retry comes after 1 s plus up to 50% of jitter.
    fixture.wait(1.5);
    fixture.open_requested();
}

#[test]
fn an_incoming_setup_replaces_an_attempt_that_has_not_connected() {
    let mut fixture = calling_and_listening();
    let (own, incoming) = (fixture.requested.remove(0), fixture.connect());
    fixture.receives(incoming, &peer_request());
    fixture.sends(
        incoming,
        &[&port_answer(pvc_status::OK), &MOD_8.channel(6).reset(0, 0)],
    );
    fixture.wait(30.0);
    assert!(fixture.stream(own).is_closed && fixture.requested.is_empty());
}
