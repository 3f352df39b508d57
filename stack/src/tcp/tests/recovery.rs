//! Tests of fast recovery, with SACK and without.
//!
//! The round trip is 100 ms, so the reordering window of RACK (RFC 8985) is 25 ms. CUBIC reduces
//! the initial window of 10,000 bytes to 7,000.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

/// A connection that has sent ten segments, and has retransmitted the first in fast recovery.
pub fn recovering(tcp: Script) -> Script {
    let mut tcp = tcp.with_flight(10);
    tcp.receives(ack(1).sack(1001..4001));
    tcp.sends(data(1..1001));
    tcp
}

#[test]
fn three_sacked_segments_start_recovery_at_once() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(1).sack(1001..2001));
    tcp.receives(ack(1).sack(1001..3001));
    tcp.receives(ack(1).sack(1001..4001));
    tcp.sends(data(1..1001));
    tcp.receives(ack(10_001));
    assert_eq!((tcp.info().cwnd, tcp.info().ssthresh), (7000, Some(7000)));
}

#[test]
fn one_sacked_segment_starts_recovery_after_the_reordering_window() {
    let mut tcp = established().with_flight(2);
    tcp.receives(ack(1).sack(1001..2001));
    tcp.sends_after(25, data(1..1001));
}

#[test]
fn brief_reordering_starts_no_recovery_and_delays_the_next_one() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(1).sack(1001..2001));
    tcp.receives(ack(2001));
    assert_eq!(tcp.info().ssthresh, None);
    // The path is now known to reorder, so even seven SACKed segments start no recovery at once.
    tcp.receives(ack(2001).sack(3001..10_001));
    tcp.sends_after(25, data(2001..3001));
}

#[test]
fn only_the_gaps_are_sent_again() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(1).sack(6001..10_001).sack(3001..5001).sack(1001..2001));
    for start in [1, 2001, 5001] {
        tcp.sends(data(start..start + 1000));
    }
    tcp.sends_nothing();
    assert_eq!(tcp.counters.fast_recoveries, 1);
}

#[test]
fn rate_falls_in_proportion_during_recovery() {
    let mut tcp = established().with_flight(10);
    tcp.sets(|options| options.congestion = Algorithm::NewReno);
    tcp.receives(ack(10_001));
    tcp.writes(20_000);
    tcp.sends_data(10_001..30_001);
    tcp.waits(100);
    tcp.receives(ack(10_001).sack(11_001..14_001));
    tcp.sends(data(10_001..11_001));
    tcp.writes(20_000);
    let mut sent = vec![tcp.sent().len()];
    for end in (15_001..=24_001).step_by(1000) {
        tcp.receives(ack(10_001).sack(11_001..end));
        sent.push(tcp.sent().len());
    }
    // NewReno halves the window, so every second ACK releases a segment (RFC 6937).
    assert_eq!(sent, [0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0]);
}

#[test]
fn heavy_loss_is_repaired_no_faster_than_slow_start() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(1).sack(9001..10_001));
    tcp.sends_after(25, data(1..1001));
    tcp.sends(data(1001..2001));
    tcp.sends_nothing();
}

#[test]
fn lost_retransmission_is_found_without_a_timeout() {
    let mut tcp = recovering(established());
    tcp.writes(1000);
    tcp.receives(ack(1).sack(1001..10_001));
    tcp.sends(data(10_001..11_001));
    tcp.waits(100);
    tcp.receives(ack(1).sack(1001..11_001));
    tcp.sends(data(1..1001));
    assert_eq!(
        (tcp.counters.timeouts, tcp.info().ssthresh),
        (0, Some(7000))
    );
}

#[test]
fn lost_retransmission_with_nothing_behind_it_is_probed() {
    let mut tcp = recovering(established());
    tcp.receives(ack(1).sack(1001..10_001));
    // A loss probe is due after two round trips and a margin of 2 ms.
    tcp.sends_after(202, data(1..1001));
    assert_eq!(tcp.counters.timeouts, 0);
}

#[test]
fn timeout_does_not_resend_what_was_sacked() {
    let mut tcp = established().with_flight(4);
    tcp.receives(ack(1).sack(1001..3001));
    tcp.waits(600);
    tcp.sent();
    assert_eq!(tcp.counters.timeouts, 1);
    tcp.receives(ack(3001));
    tcp.sends(data(3001..4001));
    tcp.sends_nothing();
}

#[test]
fn peer_that_reneges_on_a_sack_gets_the_data_again() {
    let mut tcp = recovering(established());
    // This ACK stops just before a segment that the peer has SACKed.
    tcp.receives(ack(1001));
    // TCP waits half a round trip before it concludes that the peer has discarded SACKed data.
    tcp.sends_after(50, data(1001..2001));
    tcp.receives(ack(2001));
    tcp.sends_data(2001..4001);
    assert_eq!(tcp.counters.sack_reneges, 1);
}

#[test]
fn impossible_sack_blocks_are_ignored() {
    let mut tcp = established().with_flight(10);
    let (right, left) = (1001, 9001);
    // A block that ends beyond the sent data, a reversed one, and one with no whole segment.
    tcp.receives(ack(1).sack(5001..10_002).sack(left..right).sack(1500..2500));
    tcp.waits(100);
    tcp.sends_nothing();
}

#[test]
fn sack_that_was_not_negotiated_is_ignored() {
    let mut tcp = established_without_sack().with_flight(10);
    tcp.receives(ack(1).sack(1001..10_001));
    tcp.waits(100);
    tcp.sends_nothing();
}

#[test]
fn first_two_duplicate_acks_release_new_data_and_the_third_a_retransmission() {
    let mut tcp = established_without_sack().with_flight(10);
    tcp.writes(5000);
    for start in [10_001, 11_001, 1] {
        tcp.receives(ack(1));
        tcp.sends(data(start..start + 1000));
    }
    tcp.sends_nothing();
}

#[test]
fn partial_ack_resends_the_next_gap() {
    let mut tcp = established_without_sack().with_flight(10);
    tcp.receives_batch(vec![ack(1); 8]);
    tcp.sends(data(1..1001));
    tcp.receives(ack(4001));
    tcp.sends(data(4001..5001));
    tcp.receives(ack(10_001));
    assert_eq!((tcp.info().cwnd, tcp.counters.fast_recoveries), (7000, 1));
}

#[test]
fn window_updates_and_data_are_not_duplicate_acks() {
    let mut tcp = established_without_sack().with_flight(10);
    tcp.receives_batch([50_000, 51_000, 52_000].map(|window| ack(1).window(window)));
    tcp.receives_batch([data(1..2), data(2..3), data(3..4)]);
    tcp.sends(ack(4));
    tcp.sends_nothing();
}

#[test]
fn duplicate_acks_caused_by_a_timeout_start_no_recovery() {
    let mut tcp = established_without_sack().with_flight(4);
    tcp.sends_after(200, data(1..1001));
    tcp.receives(ack(4001));
    tcp.sets(|options| options.no_delay = true);
    for _ in 0..5 {
        tcp.writes(10);
        tcp.sent();
    }
    tcp.receives_batch(vec![ack(4001); 3]);
    tcp.sends_nothing();
}

#[test]
fn delivery_of_a_probe_in_recovery_allows_another_probe() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(1).sack(2001..10_001));
    tcp.sends_data(1..2001);
    tcp.sends_after(202, data(1001..2001));
    tcp.waits(100);
    // This ACK gives no RTT sample, because it reports only a retransmission.
    tcp.receives(ack(1).sack(1001..10_001));
    tcp.sends(data(1..1001));
    tcp.sends_after(202, data(1..1001));
    assert_eq!((tcp.counters.loss_probes, tcp.counters.timeouts), (2, 0));
}

#[test]
fn new_ack_restarts_the_count_of_duplicate_acks() {
    let mut tcp = established_without_sack().with_flight(10);
    // Two duplicates, a new ACK, and two duplicates of that. The next is its third duplicate.
    tcp.receives_batch([1, 1, 1001, 1001, 1001].map(ack));
    tcp.receives(ack(1001));
    tcp.sends(data(1001..2001));
}

#[test]
fn segments_sacked_in_an_earlier_recovery_do_not_hasten_the_next() {
    let mut tcp = recovering(established());
    tcp.receives(ack(10_001));
    tcp.writes(2000);
    tcp.sends_data(10_001..12_001);
    tcp.waits(100);
    tcp.receives(ack(10_001).sack(11_001..12_001));
    tcp.sends_after(25, data(10_001..11_001));
}
