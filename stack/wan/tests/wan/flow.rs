//! Data on an open circuit: windows, M-bit sequences, resets and interrupts.

use ipxstack_wan::StreamId;

use crate::calls::CALL;
use crate::fixture::{Fixture, HIGHER, OWN, listener, router};
use crate::packets::{FOR_IPX, hex, timer_request, unhex, xot};

/// A circuit at 128 and 2, on which the port has sent the first two packets of its Timer Request.
fn open() -> (Fixture, StreamId) {
    let mut config = listener(|it| it.idle = None);
    config.link.timeout *= 100;
    let mut fixture = Fixture::new(config, Some(router()));
    let stream = fixture.connect();
    fixture.receives(stream, CALL);
    assert_eq!(fixture.sent(stream).len(), 3);
    (fixture, stream)
}

#[test]
fn a_pdu_goes_in_full_packets_within_the_window() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, CALL);
    let mut packets = fixture.sent(stream).split_off(1);
    for (ready, count) in [("21", 3), ("61", 5), ("a1", 5)] {
        fixture.receives(stream, &format!("1001 {ready}"));
        packets.extend(fixture.sent(stream));
        assert_eq!(packets.len(), count);
    }
    let shapes: Vec<_> = packets.iter().map(|it| (it[2], it.len() - 3)).collect();
    assert_eq!(
        shapes,
        [
            (0x10, 128),
            (0x12, 128),
            (0x14, 128),
            (0x16, 128),
            (0x08, 64)
        ]
    );
    let pdu: Vec<_> = packets.iter().flat_map(|it| it[3..].to_vec()).collect();
    assert_eq!(pdu, unhex(&timer_request(OWN, 0)));
}

#[test]
fn a_sequence_is_acknowledged_before_its_end() {
    let (mut fixture, stream) = open();
    for (sent, part) in unhex(&timer_request(HIGHER, 0)).chunks(128).enumerate() {
        let more = usize::from(part.len() == 128);
        fixture.receives(
            stream,
            &format!("1001 {:02x} {}", more << 4 | sent << 1, hex(part)),
        );
        fixture.sends(stream, &[&format!("1001 {:02x}", (sent + 1) << 5 | 1)]);
    }
    // The answer follows the rest of our request, and P(R) rides on both.
    fixture.receives(stream, "1001 41");
    fixture.receives(stream, "1001 81");
    fixture.sends(
        stream,
        &[
            "1001 b4 ..",
            "1001 b6 ..",
            "1001 a8 ..",
            "1001 ba ffff0240 ..",
        ],
    );
}

#[test]
fn modulo_128_has_its_own_layout_and_wraps() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &format!("2001 0b 00 06 420404 430a7f {FOR_IPX}"));
    let packets = fixture.sent(stream);
    assert_eq!(
        (packets.len(), &packets[10][..4]),
        (11, &[0x20, 1, 18, 1][..])
    );
    for count in 0..200u8 {
        fixture.receives(stream, &format!("2001 {:02x} 00 aa", count << 1));
        fixture.sends(stream, &[&format!("2001 01 {:02x}", (count + 1) << 1)]);
    }
    fixture.receives(stream, "2001 01 02");
    fixture.sends(stream, &["2001 14 91 .."]);
}

#[test]
fn rnr_holds_data_until_rr() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, "1001 45");
    fixture.receives(stream, "1001 40 aa");
    fixture.sends(stream, &["1001 21"]);
    fixture.receives(stream, "1001 41");
    fixture.sends(stream, &["1001 34 ..", "1001 36 .."]);
}

#[test]
fn an_interrupt_is_confirmed() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, "1001 23 2a");
    fixture.sends(stream, &["1001 27"]);
    assert_eq!(fixture.port.counters().in_interrupts, 1);
}

#[test]
fn a_protocol_error_resets_the_circuit() {
    let long = format!("1001 00 {}", "aa".repeat(129));
    for (packet, diagnostic) in [
        ("1001 02 aa", 1),
        ("1001 60 aa", 2),
        ("1001 61", 2),
        ("1001 1f", 27),
        ("1001 33", 33),
        ("1001 23", 38),
        (&long, 39),
        ("2001 01 00", 40),
        ("0001 01", 40),
        ("1001 27", 43),
    ] {
        let (mut fixture, stream) = open();
        fixture.receives(stream, packet);
        fixture.sends(stream, &[&format!("1001 1b 00 {diagnostic:02x}")]);
        // What was on its way is ignored, and numbers then start again.
        fixture.receives(stream, "1001 04 aa");
        fixture.receives(stream, "1001 1f");
        fixture.receives(stream, "1001 00 aa");
        fixture.sends(stream, &["1001 21"]);
    }
}

#[test]
fn data_beyond_the_window_resets_the_circuit() {
    let (mut fixture, stream) = open();
    let packets = ["1001 00 aa", "1001 02 aa", "1001 04 aa"];
    fixture.feed(stream, &packets.map(|it| xot(&unhex(it))).concat());
    fixture.sends(stream, &["1001 1b 0001"]);
}

#[test]
fn reassembly_is_bounded() {
    let (mut fixture, stream) = open();
    for count in 0..33 {
        fixture.sent(stream);
        fixture.receives(
            stream,
            &format!("1001 {:02x} {}", 0x10 | (count % 8) << 1, "aa".repeat(128)),
        );
    }
    fixture.sends(stream, &["1001 1b 0027"]);
}

#[test]
fn a_reset_ends_rnr_and_drops_partial_pdus_in_both_directions() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, &format!("1001 10 {}", "aa".repeat(128)));
    fixture.receives(stream, "1001 45");
    fixture.receives(stream, "1001 1b 0000");
    fixture.sends(stream, &["1001 21", "1001 1f"]);
    // A request without its pad, which would not be understood behind the half from before.
    let mut request = unhex(&timer_request(HIGHER, 0))[..46].to_vec();
    (request[2], request[3], request[40]) = (0, 46, 1);
    fixture.receives(stream, &format!("1001 00 {}", hex(&request)));
    fixture.sends(stream, &["1001 30 ffff0240 ..", "1001 32 .."]);
}

#[test]
fn crossing_resets_confirm_each_other() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, "1001 61");
    fixture.receives(stream, "1001 1b 0000");
    fixture.receives(stream, "1001 00 aa");
    fixture.sends(stream, &["1001 1b 0002", "1001 21"]);
}

#[test]
fn unacknowledged_data_is_reset_and_an_unconfirmed_reset_cleared() {
    let (mut fixture, stream) = open();
    fixture.wait(199.9);
    fixture.sends(stream, &[]);
    fixture.wait(180.0);
    fixture.sends(stream, &["1001 1b 0092"]);
    fixture.wait(0.2);
    fixture.sends(stream, &["1001 13 0033"]);
}

#[test]
fn a_second_call_clears_the_circuit() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, CALL);
    fixture.sends(stream, &["1001 13 0017"]);
}

#[test]
fn qualified_data_clears_the_call_and_is_logged() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, "9001 00 02");
    fixture.sends(stream, &["1001 13 0000"]);
    fixture.has_logged("\"111\" sent data with the Q bit");
}
