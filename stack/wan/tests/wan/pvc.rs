//! Permanent circuits.

use ipxstack_wan::{Flow, Permanent, State, XotConfig};

use crate::packets::{hex, information, timer_request, timer_response};
use crate::rig::{Circuit, HIGHER, OWN, Rig};

/// From channel 5 of "S0" to channel 6 of "Se1". The windows are 3 inward and 4 outward.
fn permanent(xot: &mut XotConfig) {
    xot.permanent = Some(Permanent {
        interfaces: ["S0".into(), "Se1".into()],
        channels: [5, 6],
    });
    xot.flow = Flow::both(1024, 3);
    xot.flow.outward.window = 4;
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
        let mut rig = Rig::caller(permanent);
        let pipe = rig.pick_up();
        rig.sends(pipe, &[&ours(0)]);
        rig.gets(pipe, &ours(status));
        rig.sends(pipe, &["1005 1b 0000"]);
        rig.gets(pipe, reset);
        Circuit::on(pipe).gets(&mut rig, &[&timer_request(OWN, 0)]);
    }
}

#[test]
fn a_permanent_circuit_never_idles_and_starts_over_at_a_reset() {
    let mut rig = Rig::listener(permanent);
    let pipe = rig.connect();
    rig.gets(pipe, &theirs());
    rig.sends(pipe, &[&our_answer(0), "1006 1b 0000"]);
    rig.gets(pipe, "1006 1f");
    let mut circuit = Circuit::on(pipe);
    circuit.send(&mut rig, &timer_request(HIGHER, 0));
    circuit.send(&mut rig, &information(2, HIGHER, 330, 0x777, "BETA"));
    circuit.gets(
        &mut rig,
        &[
            &timer_request(OWN, 0),
            &timer_response(OWN, 0),
            "ffff 0063 ..",
        ],
    );
    rig.wait(1000.0);
    assert_eq!(rig.states(), [State::Up]);

    rig.gets(pipe, "1006 1b 0000");
    rig.sends(pipe, &["1006 1f", "1006 00 ffff 0240 .."]);
    assert!(!rig.has_route(0x777));
    // It is never cleared, by either end.
    rig.gets(pipe, "1006 13 0000");
    rig.sends(pipe, &["1006 1b 0023"]);
    rig.wait(61.0);
    rig.sends(pipe, &[]);
    assert!(rig.wire(pipe).is_closed);
}

#[test]
fn each_mismatch_has_its_status() {
    let mut rig = Rig::listener(permanent);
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
        let pipe = rig.connect();
        rig.gets(pipe, &theirs().replacen(right, wrong, 1));
        let answer = rig.sent(pipe).concat();
        // Every refusal tells the values that we need.
        assert_eq!(
            (answer[4], &answer[11..15]),
            (status, &[3, 4, 10, 10][..]),
            "{wrong}"
        );
        assert!(rig.wire(pipe).is_closed);
    }
    let [first, second] = [(); 2].map(|()| rig.connect());
    rig.gets(first, &theirs());
    rig.gets(second, &theirs());
    rig.sends(second, &[&our_answer(0x17)]);
    assert!(!rig.wire(first).is_closed);
}

#[test]
fn a_listener_without_one_has_no_such_circuit() {
    let mut rig = Rig::listener(|_| {});
    let pipe = rig.connect();
    rig.gets(pipe, &theirs());
    rig.sends(pipe, &["1006 f5 81 16 .."]);
}

#[test]
fn a_refused_setup_is_tried_again_after_five_minutes() {
    let mut rig = Rig::caller(permanent);
    let pipe = rig.pick_up();
    rig.gets(pipe, &ours(0x18));
    rig.has_logged("differ in window= or packet-size=");
    rig.wait(299.0);
    assert_eq!(rig.dialled, []);
    rig.wait(152.0);
    let pipe = rig.pick_up();
    rig.sends(pipe, &[&ours(0)]);
}

fn calling_and_listening() -> Rig {
    Rig::caller(|it| {
        permanent(it);
        it.listens = true;
    })
}

#[test]
fn in_a_collision_the_incoming_attempt_is_closed() {
    let mut rig = calling_and_listening();
    let (own, incoming) = (rig.pick_up(), rig.connect());
    rig.gets(incoming, &theirs());
    rig.sends(incoming, &[]);
    assert_eq!(
        [own, incoming].map(|it| rig.wire(it).is_closed),
        [false, true]
    );
    rig.hang_up(own);
    rig.wait(1.5);
    rig.pick_up();
}

#[test]
fn an_attempt_that_has_not_connected_gives_way() {
    let mut rig = calling_and_listening();
    let (own, incoming) = (rig.dialled.remove(0), rig.connect());
    rig.gets(incoming, &theirs());
    rig.sends(incoming, &[&our_answer(0), "1006 1b 0000"]);
    rig.wait(30.0);
    assert!(rig.wire(own).is_closed && rig.dialled.is_empty());
}
