//! Tests of cutting data into segments: the MSS and Nagle's algorithm.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn peers_mss_is_clamped_to_the_path() {
    let mut tcp = closed();
    tcp.network.max_payload = 546;
    let mut tcp = tcp.connected_to(syn_ack().mss(9000));
    tcp.writes(600);
    tcp.sends(data(1..527));
    tcp.sends(data(527..601).with(Flags::PSH));
}

#[test]
fn options_count_against_the_mss() {
    let mut tcp = established_with_timestamps();
    tcp.receives(data(11..21));
    tcp.sends(ack(1).sack(11..21));
    // A SACK block takes 12 bytes, so it fits only in the second segment, of 988 bytes.
    tcp.writes(1988);
    tcp.sends(data(1..1001).no_sack());
    tcp.sends(data(1001..1989).sack(11..21));
}

#[test]
fn retransmission_fits_a_path_mtu_that_has_shrunk() {
    let mut tcp = established_without_sack().with_flight(1);
    tcp.network.max_payload = 546;
    tcp.sends_after(200, data(1..527));
    tcp.sends(data(527..1001));
}

#[test]
fn nagle_holds_small_writes_while_one_is_unacknowledged() {
    let mut tcp = established();
    tcp.writes(10);
    tcp.sends(data(1..11));
    tcp.writes(10);
    tcp.sends_nothing();
    tcp.writes(10);
    tcp.receives(ack(11));
    tcp.sends(data(11..31));
}

#[test]
fn nagle_does_not_hold_the_tail_of_a_large_write_or_a_fin() {
    let mut tcp = established();
    tcp.writes(2010);
    tcp.sends_data(1..2011);
    tcp.writes(10);
    tcp.sends_nothing();
    tcp.shuts_down();
    tcp.sends(data(2011..2021).with(Flags::FIN));
}

#[test]
fn no_delay_releases_small_writes() {
    let mut tcp = established();
    tcp.writes(10);
    tcp.sends(data(1..11));
    tcp.writes(10);
    tcp.sets(|options| options.no_delay = true);
    tcp.sends(data(11..21));
}

#[test]
fn tiny_segments_in_flight_are_bounded() {
    let mut tcp = established();
    tcp.sets(|options| options.no_delay = true);
    let mut segments = 0;
    for _ in 0..1000 {
        tcp.writes(1);
        segments += tcp.sent().len();
    }
    // The scoreboard (the record of segments in flight) tracks 64 segments, and one more for each
    // 256 bytes of the 2 KiB buffer.
    assert_eq!(segments, 72);
    tcp.receives(ack(73));
    tcp.sends(data(73..1001));
}

#[test]
fn tiny_retransmissions_in_flight_are_bounded_too() {
    let mut tcp = established().with_flight(10);
    tcp.sets(|options| options.max_segment = Some(1));
    tcp.receives(ack(1).sack(7001..10_001));
    let mut acknowledged = 1;
    while acknowledged < 7001 {
        let segments = tcp.sent().len();
        assert!((1..=128).contains(&segments), "{segments} segments");
        acknowledged += segments as i64;
        tcp.receives(ack(acknowledged).sack(7001..10_001));
    }
}

#[test]
fn nagle_does_not_hold_a_segment_that_the_peers_window_made_small() {
    let mut tcp = closed().connected_to(syn_ack().mss(1000).window(800));
    tcp.writes(100);
    tcp.sends(data(1..101));
    tcp.writes(2000);
    tcp.sends(data(101..801));
}
