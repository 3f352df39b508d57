//! Permanent circuits.

use ipxstack_wan::{FlowControl, PvcConfig, State, XotConfig};

use crate::fixture::{Circuit, Fixture, HIGHER, OWN};
use crate::packets::{hex, information, timer_request, timer_response};

/// From channel 5 of "S0" to channel 6 of "Se1". The windows are 3 inward and 4 outward.
fn permanent(xot: &mut XotConfig) {
    xot.permanent = Some(PvcConfig {
        interfaces: ["S0".into(), "Se1".into()],
        channels: [5, 6],
    });
    xot.flow = FlowControl::both(1024, 3);
    xot.flow.outbound.window = 4;
}

fn ours(status: u8) -> String {
    format!(
        "1005 f5 81 {status:02x} 02 0005 03 0006 0304 0a0a {}",
        hex(b"S0Se1")
    )
}

/// The peer's request.
fn theirs() -> String {
    format!("1006 f5 81 00 03 0006 02 0005 0403 0a0a {}", hex(b"sE1s0"))
}

fn our_answer(status: u8) -> String {
    format!(
        "1006 f5 81 {status:02x} 03 0006 02 0005 0304 0a0a {}",
        hex(b"sE1s0")
    )
}

#[test]
fn the_initiator_sets_up_resets_and_runs_ipxwan() {
    for (status, reset) in [(0x00, "1005 1f"), (0x12, "1005 1b 0f00")] {
        let mut fixture = Fixture::caller(permanent);
        let stream = fixture.open_requested();
        fixture.sends(stream, &[&ours(0)]);
        fixture.receives(stream, &ours(status));
        fixture.sends(stream, &["1005 1b 0000"]);
        fixture.receives(stream, reset);
        Circuit::on(stream).port_sends(&mut fixture, &[&timer_request(OWN, 0)]);
    }
}

#[test]
fn a_permanent_circuit_never_idles_and_starts_over_at_a_reset() {
    let mut fixture = Fixture::listener(permanent);
    let stream = fixture.connect();
    fixture.receives(stream, &theirs());
    fixture.sends(stream, &[&our_answer(0), "1006 1b 0000"]);
    fixture.receives(stream, "1006 1f");
    let mut circuit = Circuit::on(stream);
    circuit.port_receives(&mut fixture, &timer_request(HIGHER, 0));
    circuit.port_receives(&mut fixture, &information(2, HIGHER, 330, 0x777, "BETA"));
    circuit.port_sends(
        &mut fixture,
        &[
            &timer_request(OWN, 0),
            &timer_response(OWN, 0),
            "ffff 0063 ..",
        ],
    );
    fixture.wait(1000.0);
    assert_eq!(fixture.states(), [State::Up]);

    fixture.receives(stream, "1006 1b 0000");
    fixture.sends(stream, &["1006 1f", "1006 00 ffff 0240 .."]);
    assert!(!fixture.has_route(0x777));
    // It is never cleared, by either end.
    fixture.receives(stream, "1006 13 0000");
    fixture.sends(stream, &["1006 1b 0023"]);
    fixture.wait(61.0);
    fixture.sends(stream, &[]);
    assert!(fixture.stream(stream).is_closed);
}

#[test]
fn each_mismatch_has_its_status() {
    let mut fixture = Fixture::listener(permanent);
    for (right, wrong, status) in [
        ("7330", "7339", 0x13),
        ("02 0005", "02 0009", 0x16),
        ("03 0006", "03 0009", 0x17),
        ("0403", "0304", 0x18),
        ("0a0a", "0a07", 0x18),
        ("0403", "0803", 0x19),
        ("81 00", "80 00", 0x1a),
        ("81 00", "81 12", 0x1a),
        ("7330", "", 0x1a),
    ] {
        let stream = fixture.connect();
        fixture.receives(stream, &theirs().replacen(right, wrong, 1));
        let answer = fixture.sent(stream).concat();
        // Every refusal tells the values that we need.
        assert_eq!(
            (answer[4], &answer[11..15]),
            (status, &[3, 4, 10, 10][..]),
            "{wrong}"
        );
        assert!(fixture.stream(stream).is_closed);
    }
    let [first, second] = [(); 2].map(|()| fixture.connect());
    fixture.receives(first, &theirs());
    fixture.receives(second, &theirs());
    fixture.sends(second, &[&our_answer(0x17)]);
    assert!(!fixture.stream(first).is_closed);
}

#[test]
fn a_listener_without_a_pvc_refuses_the_setup() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &theirs());
    fixture.sends(stream, &["1006 f5 81 16 .."]);
}

#[test]
fn a_refused_setup_is_tried_again_after_five_minutes() {
    let mut fixture = Fixture::caller(permanent);
    let stream = fixture.open_requested();
    fixture.receives(stream, &ours(0x18));
    fixture.has_logged("differ in window= or packet-size=");
    fixture.wait(299.0);
    assert_eq!(fixture.requested, []);
    fixture.wait(152.0);
    let stream = fixture.open_requested();
    fixture.sends(stream, &[&ours(0)]);
}

fn calling_and_listening() -> Fixture {
    Fixture::caller(|it| {
        permanent(it);
        it.listens = true;
    })
}

#[test]
fn in_a_collision_the_incoming_attempt_is_closed() {
    let mut fixture = calling_and_listening();
    let (own, incoming) = (fixture.open_requested(), fixture.connect());
    fixture.receives(incoming, &theirs());
    fixture.sends(incoming, &[]);
    assert_eq!(
        [own, incoming].map(|it| fixture.stream(it).is_closed),
        [false, true]
    );
    fixture.hang_up(own);
    fixture.wait(1.5);
    fixture.open_requested();
}

#[test]
fn an_incoming_setup_replaces_an_attempt_that_has_not_connected() {
    let mut fixture = calling_and_listening();
    let (own, incoming) = (fixture.requested.remove(0), fixture.connect());
    fixture.receives(incoming, &theirs());
    fixture.sends(incoming, &[&our_answer(0), "1006 1b 0000"]);
    fixture.wait(30.0);
    assert!(fixture.stream(own).is_closed && fixture.requested.is_empty());
}
