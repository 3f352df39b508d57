//! Tests of the reason that TCP gives for each segment that it drops, and of the values in it.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;
use crate::drops::{DropReason, Window};

#[test]
fn each_refused_segment_has_its_own_reason() {
    let without_flags = || Seg {
        flags: Flags::empty(),
        ..data(1..11)
    };
    // The starting state, the segment that arrives, and the reason for dropping it.
    let cases: [(fn() -> Script, _, _); 13] = [
        (closed, syn(), "tcp_closed_port"),
        (listening, ack(77), "tcp_no_connection"),
        (listening, rst(), "tcp_no_connection"),
        (syn_sent, syn_ack().ack(9), "tcp_bad_handshake_ack"),
        (syn_sent, ack(1), "tcp_expected_syn"),
        (syn_received, ack(9), "tcp_bad_handshake_ack"),
        (established, syn(), "tcp_unexpected_syn"),
        (established, rst().seq(2), "tcp_bad_reset"),
        (established, data(-20..-10), "tcp_before_window"),
        (established, ack(1).seq(1_000_000), "tcp_beyond_window"),
        (established, without_flags(), "tcp_no_ack_flag"),
        (established, ack(2), "tcp_bad_ack"),
        (
            established_with_timestamps,
            data(1..11).timestamp(499),
            "tcp_old_timestamp",
        ),
    ];
    for (state, segment, reason) in cases {
        let mut tcp = state();
        assert_eq!(tcp.last_drop, None, "before {reason}");
        tcp.receives(segment);
        assert_eq!(tcp.last_drop.map(|it| it.name()), Some(reason));
    }
}

#[test]
fn data_that_is_not_stored_is_reported_with_its_sequence_number_and_the_window() {
    let mut tcp = with_limits(|limits| limits.buffer = 4096).connected_to(syn_ack().mss(1000));
    let irs = tcp.irs;
    let absolute_seq = |relative: u32| irs.wrapping_add(relative);
    let mut reason_for = |segment| {
        tcp.receives(segment);
        tcp.sent();
        tcp.last_drop
    };
    let window = |next, len| Window {
        next: absolute_seq(next),
        len,
    };

    assert_eq!(reason_for(data(11..21)), None, "out of order, but stored");
    assert_eq!(
        reason_for(data(11..21)),
        Some(DropReason::TcpDuplicate {
            seq: absolute_seq(11),
            len: 10,
            window: window(1, 4096)
        })
    );
    assert_eq!(
        reason_for(data(5000..5010)),
        Some(DropReason::TcpBeyondWindow {
            seq: absolute_seq(5000),
            len: 10,
            window: window(1, 4096)
        })
    );
    assert_eq!(reason_for(data(1..4097)), None, "partly new");
    assert_eq!(
        reason_for(data(4097..4098)),
        Some(DropReason::TcpWindowFull {
            seq: absolute_seq(4097),
            len: 1,
            window: window(4097, 0)
        })
    );
}

#[test]
fn data_after_either_end_has_closed_is_reported() {
    let mut tcp = established();
    tcp.receives(fin(1));
    tcp.sent();
    tcp.receives(data(2..5));
    assert_eq!(tcp.last_drop.map(|it| it.name()), Some("tcp_after_fin"));

    let mut tcp = established();
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(data(1..5));
    assert_eq!(tcp.last_drop, Some(DropReason::TcpSocketClosed));
}
