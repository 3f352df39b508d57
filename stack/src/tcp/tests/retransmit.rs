//! Tests of the retransmission timer (RFC 6298), and of tail loss probes (RFC 8985 §7).
//!
//! `with_flight` lets 100 ms pass. After it, the RTO of 300 ms expires in 200 ms, and a loss probe
//! (two round trips and a margin of 2 ms) is due in 102 ms.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

/// SRTT, RTTVAR and the RTO, in milliseconds.
fn estimate(tcp: &Script) -> [u128; 3] {
    let info = tcp.info();
    [info.rtt, info.rtt_var, info.rto].map(|time| time.as_millis())
}

#[test]
fn timeout_follows_the_round_trip_and_its_variation() {
    let mut tcp = established_without_sack().with_flight(1);
    assert_eq!(estimate(&tcp), [100, 50, 300]);
    // With the 100 ms of `with_flight`, this gives a sample of 260 ms.
    tcp.waits(160);
    tcp.receives(ack(1001));
    assert_eq!(estimate(&tcp), [120, 77, 430]);
}

#[test]
fn timeout_is_at_least_200_ms() {
    let mut tcp = syn_sent();
    tcp.receives(syn_ack());
    assert_eq!(estimate(&tcp), [0, 0, 200]);
}

#[test]
fn timeout_resends_the_oldest_segment_and_backs_off_to_a_minute() {
    let mut tcp = established_without_sack().with_flight(3);
    tcp.sends_after(200, data(1..1001));
    for doublings in 1..10 {
        tcp.sends_after((300 << doublings).min(MINUTE), data(1..1001));
    }
    assert_eq!(
        (tcp.info().retransmits, tcp.counters.retrans_segs),
        (10, 10)
    );
}

#[test]
fn new_ack_restarts_the_timer_and_the_last_stops_it() {
    let mut tcp = established_without_sack().with_flight(2);
    tcp.receives(ack(1001));
    tcp.sends_after(300, data(1001..2001));
    tcp.receives(ack(2001));
    tcp.waits(MINUTE);
    tcp.sends_nothing();
    assert_eq!(tcp.deadline(), None);
}

#[test]
fn retransmitted_segment_is_not_timed() {
    let mut tcp = established_without_sack().with_flight(1);
    tcp.sends_after(200, data(1..1001));
    tcp.waits(10);
    tcp.receives(ack(1001));
    // SRTT and RTTVAR are unchanged, and the RTO stays doubled.
    assert_eq!(estimate(&tcp), [100, 50, 600]);
}

#[test]
fn timeout_is_followed_by_slow_start() {
    let mut tcp = established_without_sack().with_flight(10);
    tcp.sends_after(200, data(1..1001));
    assert_eq!((tcp.info().cwnd, tcp.info().ssthresh), (1000, Some(7000)));
    tcp.receives(ack(1001));
    tcp.sends_data(1001..3001);
    tcp.receives(ack(3001));
    tcp.sends_data(3001..7001);
    tcp.sends_nothing();
}

#[test]
fn partly_acknowledged_segment_is_resent_from_the_ack() {
    let mut tcp = established_without_sack().with_flight(1);
    tcp.receives(ack(401));
    tcp.sends_after(300, data(401..1001));
}

#[test]
fn tail_loss_is_probed_after_two_round_trips_and_only_once() {
    let mut tcp = established().with_flight(3);
    tcp.sends_after(102, data(2001..3001));
    tcp.sends_after(300, data(1..1001));
    assert_eq!((tcp.counters.loss_probes, tcp.counters.timeouts), (1, 1));
}

#[test]
fn probe_prefers_new_data() {
    let mut tcp = established().with_flight(10);
    tcp.writes(5000);
    tcp.sends_after(102, data(10_001..11_001));
    tcp.sends_nothing();
}

#[test]
fn probe_of_a_lone_segment_allows_for_a_delayed_ack() {
    let mut tcp = established().with_flight(1);
    tcp.sends_after(200, data(1..1001));
    assert_eq!((tcp.counters.loss_probes, tcp.info().cwnd), (1, 10_000));
}

#[test]
fn sack_of_the_probe_starts_fast_recovery() {
    let mut tcp = established().with_flight(3);
    tcp.sends_after(102, data(2001..3001));
    tcp.waits(100);
    tcp.receives(ack(1).sack(2001..3001));
    tcp.sends_data(1..2001);
    assert_eq!(
        (tcp.counters.fast_recoveries, tcp.counters.timeouts),
        (1, 0)
    );
}

#[test]
fn probe_reduces_the_window_unless_it_was_a_duplicate() {
    // `report` is a further ACK which shows that both copies arrived: a D-SACK or a duplicate ACK.
    for (report, ssthresh) in [
        (None, Some(7000)),
        (Some(ack(2001).sack(1001..2001)), None),
        (Some(ack(2001)), None),
    ] {
        let mut tcp = established().with_flight(2);
        tcp.sends_after(102, data(1001..2001));
        tcp.receives(ack(2001));
        tcp.receives_batch(report);
        tcp.writes(1000);
        tcp.sends_data(2001..3001);
        tcp.receives(ack(3001));
        assert_eq!(tcp.info().ssthresh, ssthresh);
    }
}

#[test]
fn next_probe_waits_until_a_round_trip_has_been_measured() {
    let mut tcp = established().with_flight(2);
    tcp.sends_after(102, data(1001..2001));
    tcp.receives(ack(2001).sack(1001..2001));
    tcp.writes(2000);
    tcp.sends_data(2001..4001);
    tcp.sends_after(300, data(2001..3001));
}

#[test]
fn data_from_the_peer_does_not_show_that_the_probe_was_a_duplicate() {
    let mut tcp = established().with_flight(2);
    tcp.sends_after(102, data(1001..2001));
    tcp.receives_batch([ack(2001), data(1..11)]);
    tcp.sends(ack(11));
    tcp.writes(1000);
    tcp.sends_data(2001..3001);
    tcp.receives(ack(3001));
    assert_eq!(tcp.info().ssthresh, Some(7000));
}

#[test]
fn thin_stream_backs_off_only_after_six_timeouts_if_the_option_is_set() {
    let thin = [300, 300, 300, 300, 300, 300, 600, 1200];
    for (segments, gaps) in [(3, &thin[..]), (4, &[600, 1200])] {
        let mut tcp = established_without_sack();
        tcp.sets(|options| options.thin_linear_timeouts = true);
        let mut tcp = tcp.with_flight(segments);
        tcp.sends_after(200, data(1..1001));
        for &gap in gaps {
            tcp.sends_after(gap, data(1..1001));
        }
    }
}
