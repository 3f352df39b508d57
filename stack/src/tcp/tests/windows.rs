//! Tests of flow control, in both directions.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

/// The peer has acknowledged 1,000 bytes with a zero window, and 1,000 more are queued.
fn with_peer_window_zero() -> Script {
    let mut tcp = established().with_flight(1);
    tcp.receives(ack(1001).window(0));
    tcp.writes(1000);
    tcp
}

/// Our buffer of 4,096 bytes is full.
fn with_full_buffer() -> Script {
    let mut tcp = with_limits(|limits| limits.buffer = 4096).connected_to(syn_ack().mss(1000));
    tcp.receives(data(1..4097));
    tcp.sends(ack(4097).window(0));
    tcp
}

#[test]
fn sender_keeps_within_the_window() {
    let mut tcp = closed().connected_to(syn_ack().mss(1000).window(2000));
    tcp.writes(5000);
    tcp.sends_data(1..2001);
    tcp.receives(ack(1001));
    tcp.sends_data(2001..3001);
    tcp.sends_nothing();
}

#[test]
fn windows_are_scaled_except_in_syns() {
    let mut tcp = closed().connected_to(syn_ack().shift(4).window(100));
    assert_eq!(tcp.info().send_window, 100);
    tcp.receives(data(1..2).window(100));
    // Our 128 KiB buffer less one byte, scaled down by our own shift of 7.
    tcp.sends(ack(2).window(1023));
    assert_eq!(tcp.info().send_window, 1600);
}

#[test]
fn shift_above_14_counts_as_14() {
    let tcp = closed().connected_to(syn_ack().shift(200));
    assert_eq!(tcp.info().window_scale, Some((14, 7)));
}

#[test]
fn old_segment_does_not_update_the_window() {
    let mut tcp = established().with_flight(2);
    tcp.receives(ack(1001).window(5000));
    tcp.receives(ack(1).window(0));
    assert_eq!(tcp.info().send_window, 5000);
}

#[test]
fn zero_window_is_probed_with_back_off_for_as_long_as_the_peer_answers() {
    let mut tcp = with_peer_window_zero();
    for millis in (0..40).map(|n| (300 << n).min(MINUTE)) {
        tcp.sends_after(millis, probe(1001));
        tcp.receives(ack(1001));
    }
    assert_eq!(tcp.status(), Ok(true));
}

#[test]
fn lost_window_update_is_found_by_a_probe() {
    let mut tcp = with_peer_window_zero();
    tcp.sends_after(300, probe(1001));
    tcp.receives(ack(1001).window(5000));
    tcp.sends_data(1001..2001);
}

#[test]
fn zero_window_with_a_fin_queued_is_probed() {
    let mut tcp = established().with_flight(1);
    tcp.receives(ack(1001).window(0));
    tcp.closes();
    tcp.sends_after(300, probe(1001));
    tcp.receives(ack(1001).window(1));
    tcp.sends(fin(1001));
}

#[test]
fn window_that_shrinks_to_zero_is_probed_and_then_refilled() {
    let mut tcp = established().with_flight(3);
    tcp.receives(ack(1001).window(0));
    tcp.sends_after(300, probe(1001));
    tcp.receives(data(1..11));
    tcp.sends(ack(11).seq(1001));
    tcp.receives(ack(1001).window(5000));
    tcp.sends_data(1001..3001);
    assert_eq!(tcp.info().ssthresh, None);
}

#[test]
fn retransmission_fits_a_window_that_has_shrunk() {
    let mut tcp = established_without_sack().with_flight(3);
    tcp.receives(ack(1001).window(400));
    tcp.sends_after(300, data(1001..1401));
}

/// The override timeout is that of silly window avoidance (RFC 9293 §3.8.6.2.1).
#[test]
fn sender_leaves_a_tiny_window_unused_until_the_override_timeout() {
    let mut tcp = with_peer_window_zero();
    tcp.receives(ack(1001).window(100));
    tcp.sends_after(300, data(1001..1101));
}

#[test]
fn receiver_opens_its_window_by_at_least_a_segment() {
    let mut tcp = with_full_buffer();
    assert_eq!(tcp.reads(999), Ok(999));
    tcp.receives(probe(4097));
    tcp.sends(ack(4097).window(0));
    assert_eq!(tcp.reads(1), Ok(1));
    tcp.sends(ack(4097).window(1000));
}

#[test]
fn our_lost_window_update_is_repeated_for_a_probe() {
    let mut tcp = with_full_buffer();
    assert_eq!(tcp.reads_all(), Ok(4096));
    tcp.sends(ack(4097).window(4096));
    tcp.receives(probe(4097));
    tcp.sends(ack(4097).window(4096));
}

#[test]
fn closed_window_refuses_data_but_takes_acks_and_a_fin() {
    let mut tcp = with_full_buffer().with_flight(1);
    tcp.receives(data(4097..4098).ack(1001));
    tcp.sends(ack(4097).window(0));
    assert_eq!(tcp.info().send_queue, 0);
    tcp.receives(fin(4097));
    tcp.sends(ack(4098));
}

#[test]
fn data_past_the_window_is_cut_off_with_its_fin() {
    let mut tcp = with_limits(|limits| limits.buffer = 4096).connected_to(syn_ack());
    tcp.receives(data(1..5001).with(Flags::FIN));
    tcp.sends(ack(4097).window(0));
    assert_eq!(
        (tcp.reads_all(), tcp.reads_all()),
        (Ok(4096), Err(Error::WouldBlock))
    );
}

#[test]
fn segment_beyond_the_window_gets_an_ack() {
    let mut tcp = established();
    tcp.receives(data(100_001..100_011));
    tcp.sends(ack(1).no_sack());
    assert_eq!(tcp.usage().buffer_bytes, 0);
}

#[test]
fn ack_in_an_old_segment_counts_when_both_windows_seem_to_have_shrunk() {
    let mut tcp = established().with_flight(3);
    tcp.receives(data(1..2001).window(1000));
    // The peer's window now ends at 1001, so our ACK has that number instead of SND.NXT.
    tcp.sends(ack(2001).seq(1001));
    // The peer also thinks that our window has shrunk, so it too uses an old sequence number.
    tcp.receives(ack(3001).seq(1001));
    tcp.sends(ack(2001).seq(3001));
    assert_eq!(tcp.info().send_queue, 0);
}

#[test]
fn window_update_counts_after_a_fin_or_a_probes_byte_at_our_closed_window() {
    for at_the_edge in [fin(4097), data(4097..4098)] {
        let mut tcp = with_full_buffer();
        tcp.receives(at_the_edge.window(0));
        tcp.sent();
        tcp.writes(10);
        tcp.receives(ack(1).seq(4098).window(5000));
        tcp.sends(data(1..11));
    }
}

#[test]
fn keep_alive_is_answered_after_a_fin_at_our_closed_window() {
    let mut tcp = with_full_buffer();
    tcp.sets(|options| options.keep_alive = Some(KeepAlive::default()));
    tcp.receives(fin(4097));
    tcp.sends(ack(4098));
    for _ in 0..2 {
        // The default keep-alive time.
        tcp.sends_after(120 * MINUTE, probe(1));
        tcp.receives(ack(1));
    }
}

/// The peer has probed our closed window with a byte that we did not accept, so the sequence number
/// of its reset is one too high.
#[test]
fn reset_after_a_probes_byte_is_challenged() {
    let mut tcp = with_full_buffer();
    tcp.receives(rst().seq(4098));
    tcp.sends(ack(4097));
}

#[test]
fn window_of_a_kilobyte_takes_a_partial_segment_only_when_nothing_is_in_flight() {
    let mut tcp = closed().connected_to(syn_ack().mss(1400));
    tcp.receives(ack(1).window(1400 + 1024));
    tcp.writes(5000);
    tcp.sends(data(1..1401));
    tcp.receives(ack(1401).window(1024));
    tcp.sends(data(1401..2425));
}
