//! Tests of data transfer on an open X.25 circuit: windows, segmentation, resets and interrupts.
//!
//! "The port" is the WAN `Port` under test. The data that it sends is its Timer Request, the first
//! packet of the IPXWAN handshake, of 576 octets.
//!
//! A PDU (one IPX packet) travels as a sequence of data packets, all but the last with the M (more)
//! bit. The first two arguments of `data` and `more_data` are the sequence number, P(S), and the
//! acknowledgement, P(R). Receive Ready (RR) only acknowledges, and Receive Not Ready (RNR) also
//! stops the sender. A Reset restarts the numbering, and a Clear closes the circuit.

use ipxstack_wan::StreamId;

use crate::calls::standard_call;
use crate::fixture::{Fixture, HIGHER, OWN, listener_config, router};
use crate::packets::{ANY_TIMER_PACKET, SNAP_IPX, hex, timer_request, unhex, xot};
use crate::x25::{MOD_8, MOD_128, UNDEFINED_TYPE, diagnostic, packet_sizes, qualified, windows};

/// A circuit with packet size 128 and window 2, on which the port has sent the first two packets of
/// its Timer Request.
fn open() -> (Fixture, StreamId) {
    let mut config = listener_config(|it| it.idle = None);
    // Keep IPXWAN's timeout from ending the circuit before the X.25 timers expire.
    config.link.timeout *= 100;
    let mut fixture = Fixture::new(config, Some(router()));
    let stream = fixture.connect();
    fixture.receives(stream, &standard_call(MOD_8));
    // The Call Accepted, and two data packets.
    assert_eq!(fixture.take_sent(stream).len(), 3);
    (fixture, stream)
}

#[test]
fn a_pdu_goes_in_full_packets_within_the_window() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &standard_call(MOD_8));
    // Leave out the Call Accepted. Each pair below is a P(R), and the data packets sent by then.
    let mut packets = fixture.take_sent(stream).split_off(1);
    for (ready, count) in [(1, 3), (3, 5), (5, 5)] {
        fixture.receives(stream, &MOD_8.receive_ready(ready));
        packets.extend(fixture.take_sent(stream));
        assert_eq!(packets.len(), count);
    }
    // The type octet and data length of each packet. The octet holds the M bit (0x10) and twice
    // P(S).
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
    for (sent, part) in (0..).zip(unhex(&timer_request(HIGHER, 0)).chunks(128)) {
        let more = part.len() == 128;
        fixture.receives(stream, &MOD_8.data_packet(sent, 0, more, &hex(part)));
        fixture.sends(stream, &[&MOD_8.receive_ready(sent + 1)]);
    }
    // The port's Timer Response follows the rest of its Timer Request, and both carry P(R).
    fixture.receives(stream, &MOD_8.receive_ready(2));
    fixture.receives(stream, &MOD_8.receive_ready(4));
    fixture.sends(
        stream,
        &[
            &MOD_8.more_data(2, 5, ".."),
            &MOD_8.more_data(3, 5, ".."),
            &MOD_8.data(4, 5, ".."),
            &MOD_8.more_data(5, 5, ANY_TIMER_PACKET),
        ],
    );
}

#[test]
fn modulo_128_has_its_own_layout_and_wraps() {
    let mut fixture = Fixture::listener(|_| {});
    let stream = fixture.connect();
    fixture.receives(
        stream,
        &MOD_128.call(
            "",
            "",
            &[&packet_sizes(16, 16), &windows(10, 127)],
            SNAP_IPX,
        ),
    );
    // A Call Accepted and a window of ten data packets. The last one's header has modulo 128
    // (0x20), channel 1, twice its P(S) of 9, and the M bit.
    let packets = fixture.take_sent(stream);
    assert_eq!(
        (packets.len(), &packets[10][..4]),
        (11, &[0x20, 1, 18, 1][..])
    );
    for count in 0..200u8 {
        fixture.receives(stream, &MOD_128.data(count % 128, 0, "aa"));
        fixture.sends(stream, &[&MOD_128.receive_ready((count + 1) % 128)]);
    }
    fixture.receives(stream, &MOD_128.receive_ready(1));
    // P(R) is 200 modulo 128.
    fixture.sends(stream, &[&MOD_128.more_data(10, 72, "..")]);
}

#[test]
fn rnr_holds_data_until_rr() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, &MOD_8.receive_not_ready(2));
    fixture.receives(stream, &MOD_8.data(0, 2, "aa"));
    fixture.sends(stream, &[&MOD_8.receive_ready(1)]);
    fixture.receives(stream, &MOD_8.receive_ready(2));
    fixture.sends(
        stream,
        &[&MOD_8.more_data(2, 1, ".."), &MOD_8.more_data(3, 1, "..")],
    );
}

#[test]
fn an_interrupt_is_confirmed() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, &MOD_8.interrupt("2a"));
    fixture.sends(stream, &[&MOD_8.interrupt_confirm()]);
    assert_eq!(fixture.port.counters().in_interrupts, 1);
}

#[test]
fn a_protocol_error_resets_the_circuit() {
    let long = MOD_8.data(0, 0, &"aa".repeat(129));
    for (packet, code) in [
        (&MOD_8.data(1, 0, "aa"), diagnostic::INVALID_SEND_SEQ),
        (&MOD_8.data(0, 3, "aa"), diagnostic::INVALID_RECEIVE_SEQ),
        (&MOD_8.receive_ready(3), diagnostic::INVALID_RECEIVE_SEQ),
        (&MOD_8.reset_confirm(), diagnostic::STRAY_RESET_CONFIRM),
        (&MOD_8.packet(UNDEFINED_TYPE, ""), diagnostic::UNKNOWN_TYPE),
        (&MOD_8.interrupt(""), diagnostic::TOO_SHORT),
        (&long, diagnostic::TOO_LONG),
        (&MOD_128.receive_ready(0), diagnostic::INVALID_FORMAT),
        // The first hex digit must be 1 (modulo 8) or 2 (modulo 128).
        (&"0001 01".into(), diagnostic::INVALID_FORMAT),
        (
            &MOD_8.interrupt_confirm(),
            diagnostic::STRAY_INTERRUPT_CONFIRM,
        ),
    ] {
        let (mut fixture, stream) = open();
        fixture.receives(stream, packet);
        fixture.sends(stream, &[&MOD_8.reset(0, code)]);
        // Packets that were in transit are ignored, and after the confirmation the numbering
        // restarts.
        fixture.receives(stream, &MOD_8.data(2, 0, "aa"));
        fixture.receives(stream, &MOD_8.reset_confirm());
        fixture.receives(stream, &MOD_8.data(0, 0, "aa"));
        fixture.sends(stream, &[&MOD_8.receive_ready(1)]);
    }
}

#[test]
fn data_beyond_the_window_resets_the_circuit() {
    let (mut fixture, stream) = open();
    let packets = [
        &MOD_8.data(0, 0, "aa"),
        &MOD_8.data(1, 0, "aa"),
        &MOD_8.data(2, 0, "aa"),
    ];
    fixture.feed(stream, &packets.map(|it| xot(&unhex(it))).concat());
    fixture.sends(stream, &[&MOD_8.reset(0, diagnostic::INVALID_SEND_SEQ)]);
}

#[test]
fn reassembly_is_bounded() {
    let (mut fixture, stream) = open();
    // 32 packets of 128 octets make the largest PDU, of 4,096 octets.
    for count in 0..33 {
        fixture.take_sent(stream);
        fixture.receives(stream, &MOD_8.more_data(count % 8, 0, &"aa".repeat(128)));
    }
    fixture.sends(stream, &[&MOD_8.reset(0, diagnostic::TOO_LONG)]);
}

#[test]
fn a_reset_ends_rnr_and_drops_partial_pdus_in_both_directions() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, &MOD_8.more_data(0, 0, &"aa".repeat(128)));
    fixture.receives(stream, &MOD_8.receive_not_ready(2));
    fixture.receives(stream, &MOD_8.reset(0, 0));
    fixture.sends(stream, &[&MOD_8.receive_ready(1), &MOD_8.reset_confirm()]);
    // A Timer Request without its padding option, which leaves 46 octets. The port would not answer
    // it if the partial PDU from before the Reset had been kept.
    let mut request = unhex(&timer_request(HIGHER, 0))[..46].to_vec();
    // Correct the IPX length and the number of options.
    (request[2], request[3], request[40]) = (0, 46, 1);
    fixture.receives(stream, &MOD_8.data(0, 0, &hex(&request)));
    fixture.sends(
        stream,
        &[
            &MOD_8.more_data(0, 1, ANY_TIMER_PACKET),
            &MOD_8.more_data(1, 1, ".."),
        ],
    );
}

#[test]
fn crossing_resets_confirm_each_other() {
    let (mut fixture, stream) = open();
    // This acknowledges a packet that was never sent, so the port sends a Reset of its own.
    fixture.receives(stream, &MOD_8.receive_ready(3));
    fixture.receives(stream, &MOD_8.reset(0, 0));
    fixture.receives(stream, &MOD_8.data(0, 0, "aa"));
    fixture.sends(
        stream,
        &[
            &MOD_8.reset(0, diagnostic::INVALID_RECEIVE_SEQ),
            &MOD_8.receive_ready(1),
        ],
    );
}

#[test]
fn unacknowledged_data_is_reset_and_an_unconfirmed_reset_cleared() {
    let (mut fixture, stream) = open();
    // Timer T25 sends the Reset after 200 s, and T22 clears the call 180 s later.
    fixture.wait(199.9);
    fixture.sends(stream, &[]);
    fixture.wait(180.0);
    fixture.sends(stream, &[&MOD_8.reset(0, diagnostic::WINDOW_TIMED_OUT)]);
    fixture.wait(0.2);
    fixture.sends(stream, &[&MOD_8.clear(diagnostic::RESET_TIMED_OUT)]);
}

#[test]
fn a_second_call_clears_the_circuit() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, &standard_call(MOD_8));
    fixture.sends(stream, &[&MOD_8.clear(diagnostic::INVALID_WHILE_OPEN)]);
}

/// Qualified data has the Q bit, which marks a terminal server's commands.
#[test]
fn qualified_data_clears_the_call_and_is_logged() {
    let (mut fixture, stream) = open();
    fixture.receives(stream, &qualified(&MOD_8.data(0, 0, "02")));
    fixture.sends(stream, &[&MOD_8.clear(0)]);
    fixture.assert_logged("\"111\" sent data with the Q bit");
}
