//! Tests of undoing a spurious recovery.
//!
//! A D-SACK (RFC 2883) is a SACK block that reports duplicate data. An "old echo" is a TSecr from
//! before the retransmission, which shows that the original arrived. To undo is to restore the
//! congestion window and `ssthresh`, which is `None` before any loss.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::recovery::recovering;
use super::*;

#[test]
fn dsack_of_every_retransmission_undoes_the_reduction() {
    let mut tcp = recovering(established());
    tcp.receives(ack(10_001));
    assert_eq!(tcp.info().cwnd, 7000);
    tcp.receives(ack(10_001).sack(1..1001));
    assert_eq!((tcp.info().ssthresh, tcp.counters.undos), (None, 1));
    assert!(tcp.info().cwnd >= 10_000);
}

#[test]
fn dsack_of_only_one_retransmission_undoes_nothing() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(1).sack(2001..10_001));
    tcp.sends_data(1..2001);
    // Two D-SACKs, but both for the first of the two retransmissions.
    tcp.receives(ack(10_001).sack(1..1001));
    tcp.receives(ack(10_001).sack(1..1001));
    assert_eq!(tcp.info().ssthresh, Some(7000));
}

#[test]
fn dsack_of_a_segment_sent_once_undoes_nothing() {
    let mut tcp = recovering(established());
    tcp.receives(ack(10_001).sack(5001..6001));
    assert_eq!(tcp.info().ssthresh, Some(7000));
}

#[test]
fn dsack_widens_the_reordering_window() {
    let mut tcp = recovering(established());
    tcp.receives(ack(10_001).sack(1..1001));
    tcp.writes(5000);
    tcp.sends_data(10_001..15_001);
    tcp.waits(100);
    tcp.receives(ack(10_001).sack(11_001..15_001));
    // Without the D-SACK, the wait would be 25 ms.
    tcp.sends_after(50, data(10_001..11_001));
}

#[test]
fn loss_disproved_within_one_batch_causes_no_retransmission() {
    let mut tcp = established().with_flight(10);
    tcp.receives_batch([ack(1).sack(1001..4001), ack(4001)]);
    tcp.sends_nothing();
    assert_eq!(tcp.info().ssthresh, None);
}

#[test]
fn old_echo_undoes_a_fast_retransmission() {
    // The original was sent at 100 ms, and the retransmission at 200 ms.
    for (echo, ssthresh) in [(100, None), (200, Some(7000))] {
        let mut tcp = recovering(established_with_timestamps());
        tcp.receives(ack(4001).echo(echo));
        assert_eq!(tcp.info().ssthresh, ssthresh);
    }
}

#[test]
fn old_echo_undoes_a_timeout_and_stops_the_resending() {
    let mut tcp = closed()
        .connected_to(syn_ack().mss(1012).timestamp(1).echo(0))
        .with_flight(10);
    tcp.sends_after(200, data(1..1001));
    tcp.receives(ack(1001).echo(100));
    tcp.sends_nothing();
    assert_eq!((tcp.info().cwnd, tcp.info().ssthresh), (11_000, None));
}

#[test]
fn echo_of_an_earlier_recoverys_retransmission_undoes_nothing() {
    let mut tcp = established_with_timestamps().with_flight(10);
    tcp.writes(3000);
    tcp.receives(ack(1).sack(1001..10_001));
    tcp.sends(data(1..1001));
    tcp.sends_data(10_001..13_001);
    tcp.waits(100);
    // The first recovery resends 1 and 10,001. Then a second begins, and resends 12,001.
    tcp.receives(ack(1).sack(11_001..12_001).sack(1001..10_001));
    tcp.sends(data(1..1001));
    tcp.sends(data(10_001..11_001));
    tcp.writes(1000);
    tcp.sends(data(13_001..14_001));
    tcp.waits(100);
    tcp.receives(ack(10_001).sack(11_001..12_001).echo(300));
    tcp.sends(data(12_001..13_001));
    assert_eq!(tcp.counters.fast_recoveries, 2);
    tcp.receives(ack(12_001).echo(300));
    assert_eq!(tcp.counters.undos, 0);
}

#[test]
fn first_block_beyond_the_ack_is_a_dsack_only_if_the_second_covers_it() {
    // A D-SACK doubles the reordering window of 25 ms.
    for (second_block, delay) in [(1001..3001, 50), (3001..4001, 25)] {
        let mut tcp = established().with_flight(10);
        tcp.receives(ack(1).sack(1001..2001).sack(second_block));
        tcp.sends_after(delay, data(1..1001));
    }
}
