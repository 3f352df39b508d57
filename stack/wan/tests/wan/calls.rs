//! Tests of placing, answering and clearing calls over XOT (X.25 over TCP).
//!
//! "The port" is the WAN `Port` under test. A *call* asks for a circuit, its *facilities* are its
//! options, and *clearing* refuses or closes it. Strings such as "111" are X.25 addresses. `MOD_8`
//! and `MOD_128` build packets in hex, with that modulus for their sequence numbers. In an expected
//! packet, ".." matches any remainder.

use ipxstack_wan::wire::x25::Modulo;
use ipxstack_wan::{FlowControl, State, StreamId};

use crate::fixture::{Circuit, Fixture};
use crate::packets::{SNAP_IPX, unhex, xot};
use crate::x25::{
    CALL_ACCEPTED, CALL_REQUEST, Channel, MOD_8, MOD_128, RESTRICTED_FAST_SELECT, REVERSE_CHARGING,
    UNDEFINED_TYPE, diagnostic, packet_sizes, windows,
};

/// A call from 111 to 222 for IPX, with X.25's standard packet size and window.
pub fn standard_call(channel: Channel) -> String {
    channel.call(
        "222",
        "111",
        &[&packet_sizes(128, 128), &windows(2, 2)],
        SNAP_IPX,
    )
}

/// Asserts that the port accepts with the standard values, and then sends a full window of data.
/// That data is the start of its Timer Request, the first packet of the IPXWAN handshake.
#[track_caller]
fn assert_accepted(fixture: &mut Fixture, stream: StreamId) {
    fixture.sends(
        stream,
        &[
            &MOD_8.accepted(&[&packet_sizes(128, 128), &windows(2, 2)]),
            &MOD_8.more_data(0, 0, ".."),
            &MOD_8.more_data(1, 0, ".."),
        ],
    );
}

#[test]
fn a_call_states_both_facilities() {
    let mut fixture = Fixture::caller(|it| it.flow = FlowControl::STANDARD);
    let stream = fixture.open_requested();
    assert_eq!(fixture.stream(stream).target, "hub");
    assert_eq!(
        fixture.stream(stream).written,
        xot(&unhex(&standard_call(MOD_8)))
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
        &[&MOD_128.call(
            "222",
            "9876",
            &[REVERSE_CHARGING, &packet_sizes(1024, 256), &windows(100, 7)],
            SNAP_IPX,
        )],
    );
}

#[test]
fn a_call_may_arrive_byte_by_byte() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    for octet in xot(&unhex(&standard_call(MOD_8))) {
        fixture.sends(stream, &[]);
        fixture.feed(stream, &[octet]);
    }
    assert_accepted(&mut fixture, stream);
}

#[test]
fn a_wrong_version_or_length_closes_only_that_connection() {
    let mut fixture = Fixture::listener(|_| {});
    let good = Circuit::call(&mut fixture, "111", SNAP_IPX);
    // An XOT header is a version and a length. The first two here have a version other than 0. The
    // lengths of the others, 2 and 4,101, are just outside the legal range.
    for header in ["0001 0003", "0100 0003", "0000 0002", "0000 1005"] {
        let stream = fixture.connect();
        fixture.feed(stream, &unhex(header));
        assert!(fixture.stream(stream).is_closed, "{header}");
        fixture.sends(stream, &[]);
    }
    assert!(!fixture.stream(good.stream).is_closed);
    assert_eq!(fixture.port.drops().counter("wanInErrors"), 4);
}

#[test]
fn channel_numbers_are_ignored() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &standard_call(MOD_8.channel(0xabc)));
    fixture.sends(
        stream,
        &[
            &MOD_8.channel(0xabc).any_accepted(),
            &MOD_8.channel(0xabc).more_data(0, 0, ".."),
            &MOD_8.channel(0xabc).more_data(1, 0, ".."),
        ],
    );
    fixture.receives(stream, &MOD_8.channel(0).receive_ready(1));
    fixture.sends(stream, &[&MOD_8.channel(0xabc).more_data(2, 0, "..")]);
}

#[test]
fn local_packets_are_discarded_before_and_after_the_call() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    // These types are local: they concern only an endpoint and its own network. They are Restart
    // and its confirmation, Diagnostic, Registration and its confirmation, and Reject.
    let local = [
        &MOD_8.channel(0).packet(0xfb, "0000"),
        &MOD_8.channel(0).packet(0xff, ""),
        &MOD_8.channel(0).packet(0xf1, "26"),
        &MOD_8.channel(0).packet(0xf3, ""),
        &MOD_8.channel(0).packet(0xf7, ""),
        &MOD_8.reject(1),
    ];
    for packet in local.iter().chain(&[
        &MOD_8.data(0, 0, "aa"),
        &MOD_8.reset(0, 0),
        &MOD_8.packet(UNDEFINED_TYPE, ""),
    ]) {
        fixture.receives(stream, packet);
    }
    fixture.receives(stream, &standard_call(MOD_8));
    assert_accepted(&mut fixture, stream);
    local
        .iter()
        .for_each(|packet| fixture.receives(stream, packet));
    fixture.sends(stream, &[]);
    // The six local packets twice, and the three other packets that came before the call.
    assert_eq!(fixture.port.drops().counter("wanInDiscards"), 15);
}

#[test]
fn missing_facilities_are_stated_in_the_answer_and_unknown_ones_skipped() {
    // 02 and c6 are unknown facilities, of fixed and of variable length. 00 is the marker that ends
    // the standard facilities, so the port must ignore the window after it.
    let unknown = ["02 aa", "c6 02 beef", "00 21", &windows(7, 7), "0a 00"];
    for facilities in [&[][..], &unknown] {
        let mut fixture = Fixture::listener(|_| {});
        let stream = fixture.connect();
        fixture.receives(
            stream,
            &MOD_8.call("", "", facilities, &format!("{SNAP_IPX} cafe")),
        );
        assert_accepted(&mut fixture, stream);
    }
}

/// The port lowers a requested packet size or window to its own limit for that direction, but never
/// below X.25's standard values, 128 and 2.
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
        (
            packet_sizes(4096, 4096) + &windows(127, 127),
            packet_sizes(512, 128) + &windows(5, 2),
        ),
        (
            packet_sizes(16, 32) + &windows(1, 1),
            packet_sizes(16, 32) + &windows(1, 1),
        ),
    ] {
        let stream = fixture.connect();
        fixture.receives(stream, &MOD_128.call("", "", &[&asked], SNAP_IPX));
        assert_eq!(
            fixture.take_sent(stream)[0],
            unhex(&MOD_128.accepted(&[&granted]))
        );
    }
}

#[test]
fn the_caller_keeps_to_what_it_is_granted() {
    for (answer, first_len) in [
        (&MOD_8.accepted(&[]), 576),
        (&MOD_8.accepted(&[&packet_sizes(1024, 256)]), 256),
    ] {
        let mut fixture = Fixture::caller(|_| {});
        let stream = fixture.open_requested();
        fixture.take_sent(stream);
        fixture.receives(stream, answer);
        // The header has 3 octets, and the whole Timer Request 576.
        assert_eq!(fixture.take_sent(stream)[0].len(), 3 + first_len);
    }
}

#[test]
fn a_wrong_answer_clears_the_call() {
    for (answer, code) in [
        (
            &MOD_8.accepted(&[&packet_sizes(2048, 1024)]),
            diagnostic::FACILITY_NOT_ALLOWED,
        ),
        (
            &MOD_8.accepted(&[&windows(1, 7)]),
            diagnostic::FACILITY_NOT_ALLOWED,
        ),
        // No addresses (00), then three octets of facilities are announced, and one follows.
        (
            &MOD_8.packet(CALL_ACCEPTED, "00 03 42"),
            diagnostic::TOO_SHORT,
        ),
        (&MOD_128.accepted(&[]), diagnostic::INVALID_FORMAT),
        (&MOD_8.data(0, 0, "aa"), diagnostic::INVALID_WHILE_CALLING),
    ] {
        let mut fixture = Fixture::caller(|_| {});
        let stream = fixture.open_requested();
        fixture.receives(stream, answer);
        fixture.sends(stream, &[&MOD_8.any_call(), &MOD_8.clear(code)]);
        assert!(fixture.stream(stream).is_closed);
    }
}

#[test]
fn a_call_that_we_cannot_take_is_cleared_and_never_accepted() {
    let mut fixture = Fixture::listener(|it| it.allowed = vec!["111".parse().unwrap()]);
    for (call, code) in [
        (
            // In the first five calls, the user data names a protocol that this port does not
            // carry: X.29 (terminals), IP, AppleTalk, a truncated SNAP header, and none.
            &MOD_8.call("222", "111", &[], "01000000"),
            diagnostic::UNKNOWN_PROTOCOL,
        ),
        (
            &MOD_8.call("222", "111", &[], "cc"),
            diagnostic::UNKNOWN_PROTOCOL,
        ),
        (
            &MOD_8.call("222", "111", &[], "80 000000 809b"),
            diagnostic::UNKNOWN_PROTOCOL,
        ),
        (
            &MOD_8.call("222", "111", &[], "80 000000 81"),
            diagnostic::UNKNOWN_PROTOCOL,
        ),
        (
            &MOD_8.call("222", "111", &[], ""),
            diagnostic::UNKNOWN_PROTOCOL,
        ),
        (
            &MOD_8.call("222", "333", &[], SNAP_IPX),
            diagnostic::INVALID_CALLING,
        ),
        (
            &MOD_8.call("444", "111", &[], SNAP_IPX),
            diagnostic::INVALID_CALLED,
        ),
        (
            &MOD_8.call("222", "111", &[REVERSE_CHARGING], SNAP_IPX),
            diagnostic::FACILITY_NOT_ALLOWED,
        ),
        (
            &MOD_8.call("222", "111", &[RESTRICTED_FAST_SELECT], SNAP_IPX),
            diagnostic::FACILITY_NOT_ALLOWED,
        ),
        (
            // Modulo 8 allows a window of at most 7.
            &MOD_8.call("222", "111", &[&windows(8, 8)], SNAP_IPX),
            diagnostic::FACILITY_NOT_ALLOWED,
        ),
        (
            &MOD_8.call("222", "111", &[&packet_sizes(8192, 128)], SNAP_IPX),
            diagnostic::FACILITY_NOT_ALLOWED,
        ),
        // Two addresses of three digits, then nine octets of facilities are announced, and two
        // follow.
        (
            &MOD_8.packet(CALL_REQUEST, "33 222111 09 4207"),
            diagnostic::TOO_SHORT,
        ),
        (
            &MOD_8.call("22a", "111", &[], SNAP_IPX),
            diagnostic::CALL_FAILED,
        ),
    ] {
        let stream = fixture.connect();
        fixture.receives(stream, call);
        fixture.sends(stream, &[&MOD_8.clear(code)]);
        assert!(fixture.stream(stream).is_closed);
    }
    assert_eq!(fixture.port.counters().in_call_refusals, 13);
    fixture
        .assert_logged("refused a call from \"333\" with diagnostic 68 (the caller is not listed");
}

#[test]
fn reverse_charging_and_a_subaddress_can_be_accepted() {
    let mut fixture = Fixture::listener(|it| it.accepts_reverse_charging = true);
    let stream = fixture.connect();
    fixture.receives(
        stream,
        // The port's own address is 222, and 09 is the subaddress.
        &MOD_8.call("22209", "111", &[REVERSE_CHARGING], SNAP_IPX),
    );
    assert_accepted(&mut fixture, stream);
}

#[test]
fn a_clear_is_confirmed() {
    let mut fixture = Fixture::caller(|_| {});
    let stream = fixture.open_requested();
    fixture.receives(stream, &MOD_8.clear(diagnostic::UNKNOWN_PROTOCOL));
    fixture.sends(stream, &[&MOD_8.any_call(), &MOD_8.clear_confirm()]);
    assert!(fixture.stream(stream).is_closed);
    let error = fixture.port.status().remove(0).error.unwrap().to_string();
    assert!(error.contains("diagnostic 249"), "{error}");
}

#[test]
fn an_unanswered_call_is_cleared_after_200_seconds() {
    let mut fixture = Fixture::caller(|_| {});
    let stream = fixture.open_requested();
    fixture.wait(199.9);
    fixture.sends(stream, &[&MOD_8.any_call()]);
    fixture.wait(0.2);
    fixture.sends(stream, &[&MOD_8.clear(diagnostic::CALL_TIMED_OUT)]);
}

#[test]
fn calls_are_repeated_with_back_off() {
    let mut fixture = Fixture::caller(|_| {});
    // Each delay is lengthened by up to 50% of jitter.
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
    // The start of a packet does not extend the limit of 10 s.
    fixture.feed(stream, &[0, 0, 0, 20, 0x10]);
    assert!(!fixture.stream(stream).is_closed);
    fixture.wait(0.2);
    assert!(fixture.stream(stream).is_closed);
}

#[test]
fn a_full_listener_drops_silent_callers_first_and_then_refuses() {
    let mut fixture = Fixture::listener(|it| it.max_connections = 3);
    let silent = fixture.connect();
    let circuits =
        ["111", "333", "444"].map(|caller| Circuit::call(&mut fixture, caller, SNAP_IPX));
    assert!(fixture.stream(silent).is_closed);
    assert_eq!(fixture.port.accept(&mut fixture.io), None);
    fixture.hang_up(circuits[0].stream);
    Circuit::call(&mut fixture, "555", SNAP_IPX);
    assert_eq!(fixture.port.counters().open_circuits, 3);
}

#[test]
fn reading_pauses_while_the_peer_does_not_read() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = Circuit::call(&mut fixture, "111", SNAP_IPX).stream;
    fixture.stream(stream).is_blocked = true;
    fixture.feed(stream, &xot(&unhex(&MOD_8.interrupt("00"))).repeat(10_000));
    assert!(!fixture.port.wants_input(stream));
    fixture.stream(stream).is_blocked = false;
    fixture.iterate();
    assert!(fixture.port.wants_input(stream));
}

#[test]
fn stopping_clears_every_circuit() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = Circuit::call(&mut fixture, "111", SNAP_IPX).stream;
    fixture.take_sent(stream);
    fixture.port.stop(&mut fixture.io);
    fixture.sends(stream, &[&MOD_8.clear(0)]);
}
