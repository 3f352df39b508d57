//! Opening and ending circuits over XOT.

use ipxstack_wan::wire::x25::Modulo;
use ipxstack_wan::{FlowControl, State};

use crate::fixture::{Circuit, Fixture};
use crate::packets::{FOR_IPX, unhex, xot};

pub const CALL: &str = "1001 0b 33 222111 06 420707 430202 800000008137";
const ACCEPTED: &str = "1001 0f 00 06 420707 430202";
const DATA: [&str; 2] = ["1001 10 ..", "1001 12 .."];

#[test]
fn a_call_states_both_facilities() {
    let mut fixture = Fixture::caller(|it| it.flow = FlowControl::STANDARD);
    let stream = fixture.open_requested();
    assert_eq!(fixture.stream(stream).target, "hub");
    assert_eq!(
        fixture.stream(stream).written,
        unhex(&format!("0000 0014 {CALL}"))
    );
}

#[test]
fn an_odd_count_of_digits_is_padded_at_the_very_end() {
    let mut fixture = Fixture::caller(|it| {
        (it.local, it.modulo) = ("9876".parse().unwrap(), Modulo::Extended);
        (it.flow.inbound.window, it.flow.outbound.packet_size) = (100, 256);
        it.requests_reverse_charging = true;
    });
    let stream = fixture.open_requested();
    fixture.sends(
        stream,
        &["2001 0b 43 22298760 08 0101 420a08 436407 800000008137"],
    );
}

#[test]
fn a_call_may_arrive_byte_by_byte() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    for octet in xot(&unhex(CALL)) {
        fixture.sends(stream, &[]);
        fixture.feed(stream, &[octet]);
    }
    fixture.sends(stream, &[ACCEPTED, DATA[0], DATA[1]]);
}

#[test]
fn a_wrong_version_or_length_closes_only_that_connection() {
    let mut fixture = Fixture::listener(|_| {});
    let good = Circuit::call(&mut fixture, "111", FOR_IPX);
    for header in ["0001 0003", "0100 0003", "0000 0002", "0000 1005"] {
        let stream = fixture.connect();
        fixture.feed(stream, &unhex(header));
        assert!(fixture.stream(stream).is_closed, "{header}");
        fixture.sends(stream, &[]);
    }
    assert!(!fixture.stream(good.stream).is_closed);
    assert_eq!(fixture.port.counters().in_errors, 4);
}

#[test]
fn channel_numbers_are_ignored() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &CALL.replace("1001", "1abc"));
    fixture.sends(stream, &["1abc 0f ..", "1abc 10 ..", "1abc 12 .."]);
    fixture.receives(stream, "1000 21");
    fixture.sends(stream, &["1abc 14 .."]);
}

#[test]
fn local_packets_are_discarded_before_and_after_the_call() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    let local = [
        "1000 fb 0000",
        "1000 ff",
        "1000 f1 26",
        "1000 f3",
        "1000 f7",
        "1001 29",
    ];
    for packet in local
        .iter()
        .chain(&["1001 00 aa", "1001 1b 0000", "1001 33"])
    {
        fixture.receives(stream, packet);
    }
    fixture.receives(stream, CALL);
    fixture.sends(stream, &[ACCEPTED, DATA[0], DATA[1]]);
    local
        .iter()
        .for_each(|packet| fixture.receives(stream, packet));
    fixture.sends(stream, &[]);
    assert_eq!(fixture.port.counters().in_discards, 15);
}

#[test]
fn missing_facilities_are_stated_in_the_answer_and_unknown_ones_skipped() {
    for facilities in ["00", "0d 02aa c602beef 0021 430707 0a00"] {
        let mut fixture = Fixture::listener(|_| {});
        let stream = fixture.connect();
        fixture.receives(stream, &format!("1001 0b 00 {facilities} {FOR_IPX} cafe"));
        fixture.sends(stream, &[ACCEPTED, DATA[0], DATA[1]]);
    }
}

#[test]
fn each_direction_is_moved_only_towards_the_standard() {
    let mut fixture = Fixture::listener(|it| {
        it.max_flow = FlowControl::both(64, 1);
        (
            it.max_flow.outbound.packet_size,
            it.max_flow.outbound.window,
        ) = (512, 5);
    });
    for (asked, granted) in [
        ("420c0c 437f7f", "420907 430502"),
        ("420405 430101", "420405 430101"),
    ] {
        let stream = fixture.connect();
        fixture.receives(stream, &format!("2001 0b 00 06 {asked} {FOR_IPX}"));
        assert_eq!(
            fixture.sent(stream)[0],
            unhex(&format!("2001 0f 00 06 {granted}"))
        );
    }
}

#[test]
fn the_caller_keeps_to_what_it_is_granted() {
    for (answer, first_len) in [("", 576), ("00 03 420a08", 256)] {
        let mut fixture = Fixture::caller(|_| {});
        let stream = fixture.open_requested();
        fixture.sent(stream);
        fixture.receives(stream, &format!("1001 0f {answer}"));
        assert_eq!(fixture.sent(stream)[0].len(), 3 + first_len);
    }
}

#[test]
fn a_wrong_answer_clears_the_call() {
    for (answer, diagnostic) in [
        ("1001 0f 00 03 420b0a", "42"),
        ("1001 0f 00 03 430107", "42"),
        ("1001 0f 00 03 42", "26"),
        ("2001 0f", "28"),
        ("1001 00 aa", "15"),
    ] {
        let mut fixture = Fixture::caller(|_| {});
        let stream = fixture.open_requested();
        fixture.receives(stream, answer);
        fixture.sends(stream, &["1001 0b ..", &format!("1001 13 00 {diagnostic}")]);
        assert!(fixture.stream(stream).is_closed);
    }
}

#[test]
fn a_call_that_we_cannot_take_is_cleared_and_never_accepted() {
    let mut fixture = Fixture::listener(|it| it.allowed = vec!["111".parse().unwrap()]);
    for (call, diagnostic) in [
        ("33 222111 00 01000000", 249),
        ("33 222111 00 cc", 249),
        ("33 222111 00 80 000000 809b", 249),
        ("33 222111 00 80 000000 81", 249),
        ("33 222111 00", 249),
        ("33 222333 00 800000008137", 68),
        ("33 444111 00 800000008137", 67),
        ("33 222111 02 0101 800000008137", 66),
        ("33 222111 02 01c0 800000008137", 66),
        ("33 222111 03 430808 800000008137", 66),
        ("33 222111 03 420d07 800000008137", 66),
        ("33 222111 09 4207", 38),
        ("33 22a111 00 800000008137", 64),
    ] {
        let stream = fixture.connect();
        fixture.receives(stream, &format!("1001 0b {call}"));
        fixture.sends(stream, &[&format!("1001 13 00 {diagnostic:02x}")]);
        assert!(fixture.stream(stream).is_closed);
    }
    assert_eq!(fixture.port.counters().in_call_refusals, 13);
    fixture.has_logged("refused a call from \"333\" with diagnostic 68 (the caller is not listed");
}

#[test]
fn reverse_charging_and_a_subaddress_can_be_accepted() {
    let mut fixture = Fixture::listener(|it| it.accepts_reverse_charging = true);
    let stream = fixture.connect();
    fixture.receives(stream, &format!("1001 0b 35 22209111 02 0101 {FOR_IPX}"));
    fixture.sends(stream, &[ACCEPTED, DATA[0], DATA[1]]);
}

#[test]
fn a_clear_is_confirmed() {
    let mut fixture = Fixture::caller(|_| {});
    let stream = fixture.open_requested();
    fixture.receives(stream, "1001 13 00 f9");
    fixture.sends(stream, &["1001 0b ..", "1001 17"]);
    assert!(fixture.stream(stream).is_closed);
    let error = fixture.port.status().remove(0).error.unwrap().to_string();
    assert!(error.contains("diagnostic 249"), "{error}");
}

#[test]
fn an_unanswered_call_is_cleared_after_200_seconds() {
    let mut fixture = Fixture::caller(|_| {});
    let stream = fixture.open_requested();
    fixture.wait(199.9);
    fixture.sends(stream, &["1001 0b .."]);
    fixture.wait(0.2);
    fixture.sends(stream, &["1001 13 00 31"]);
}

#[test]
fn calls_are_repeated_with_back_off() {
    let mut fixture = Fixture::caller(|_| {});
    for wait in [1.0, 2.0, 4.0, 8.0, 16.0, 20.0, 20.0] {
        let stream = fixture.open_requested();
        fixture.hang_up(stream);
        fixture.wait(wait - 0.001);
        assert_eq!(
            (fixture.requested.len(), fixture.states()),
            (0, vec![State::Down])
        );
        fixture.wait(wait / 2.0 + 0.001);
    }
}

#[test]
fn a_connection_without_a_call_times_out() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.wait(9.9);
    fixture.feed(stream, &[0, 0, 0, 20, 0x10]);
    assert!(!fixture.stream(stream).is_closed);
    fixture.wait(0.2);
    assert!(fixture.stream(stream).is_closed);
}

#[test]
fn a_full_listener_drops_silent_callers_first_and_then_refuses() {
    let mut fixture = Fixture::listener(|it| it.max_connections = 3);
    let silent = fixture.connect();
    let circuits = ["111", "333", "444"].map(|caller| Circuit::call(&mut fixture, caller, FOR_IPX));
    assert!(fixture.stream(silent).is_closed);
    assert_eq!(fixture.port.accept(&mut fixture.io), None);
    fixture.hang_up(circuits[0].stream);
    Circuit::call(&mut fixture, "555", FOR_IPX);
    assert_eq!(fixture.port.counters().open_circuits, 3);
}

#[test]
fn reading_pauses_while_the_peer_does_not_read() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = Circuit::call(&mut fixture, "111", FOR_IPX).stream;
    fixture.stream(stream).is_blocked = true;
    fixture.feed(stream, &xot(&unhex("1001 23 00")).repeat(10_000));
    assert!(!fixture.port.wants_input(stream));
    fixture.stream(stream).is_blocked = false;
    fixture.iterate();
    assert!(fixture.port.wants_input(stream));
}

#[test]
fn stopping_clears_every_circuit() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = Circuit::call(&mut fixture, "111", FOR_IPX).stream;
    fixture.sent(stream);
    fixture.port.stop(&mut fixture.io);
    fixture.sends(stream, &["1001 13 0000"]);
}
