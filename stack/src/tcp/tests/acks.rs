//! Tests of when ACKs are sent, and of their SACK blocks.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

/// Answers a request promptly, which makes the connection delay its ACKs.
fn delaying_acks(mut tcp: Script) -> Script {
    tcp.receives(data(1..11));
    tcp.sends(ack(11));
    tcp.writes(10);
    tcp.sends(data(1..11));
    tcp.receives(ack(11));
    tcp
}

/// The full segment with this index, counting from 0.
fn segment(index: i64) -> Seg {
    data(index * 1000 + 1..index * 1000 + 1001)
}

#[test]
fn first_segments_are_acknowledged_at_once_and_later_ones_in_pairs() {
    let mut tcp = established();
    // The first 16 ACKs are not delayed.
    for index in 0..16 {
        tcp.receives(segment(index));
        tcp.sends(ack(index * 1000 + 1001));
    }
    tcp.receives(segment(16));
    tcp.receives(segment(17));
    tcp.sends(ack(18_001));
}

#[test]
fn ack_is_delayed_40_ms_and_not_again_after_the_timer_expires() {
    let mut tcp = delaying_acks(established());
    tcp.receives(data(11..21));
    tcp.sends_after(40, ack(21));
    tcp.receives(data(21..31));
    tcp.sends(ack(31));
}

#[test]
fn reply_carries_the_delayed_ack() {
    let mut tcp = delaying_acks(established());
    tcp.receives(data(11..21));
    tcp.waits(10);
    tcp.writes(10);
    tcp.sends(data(11..21).ack(21));
    tcp.waits(100);
    tcp.sends_nothing();
}

/// A batch is the segments that arrive between two polls of TCP.
#[test]
fn batch_gets_one_ack() {
    let mut tcp = established();
    tcp.receives_batch((0..20).map(segment));
    tcp.sends(ack(20_001));
    tcp.sends_nothing();
}

#[test]
fn batch_gets_an_ack_for_each_pair_soon_after_a_loss() {
    let mut tcp = established();
    tcp.receives_batch([1, 0, 2, 3, 4, 5].map(segment));
    for number in [1, 2001, 4001, 6001] {
        tcp.sends(ack(number));
    }
}

#[test]
fn peer_without_sack_gets_a_true_duplicate_ack_for_each_segment() {
    let mut tcp = established_without_sack();
    tcp.receives_batch([0, 2, 3, 4].map(segment));
    let first = tcp.sends(ack(1001));
    assert_eq!(tcp.sent(), [first.clone(), first.clone(), first]);
}

#[test]
fn sack_blocks_come_most_recent_first() {
    let mut tcp = established();
    tcp.receives_batch([1, 3, 5, 7].map(segment));
    tcp.sent();
    tcp.receives(segment(9));
    tcp.sends(
        ack(1)
            .sack(9001..10_001)
            .sack(7001..8001)
            .sack(5001..6001)
            .sack(3001..4001),
    );
    tcp.receives(segment(2));
    tcp.sends(
        ack(1)
            .sack(1001..4001)
            .sack(9001..10_001)
            .sack(7001..8001)
            .sack(5001..6001),
    );
    tcp.receives(segment(0));
    tcp.sends(
        ack(4001)
            .sack(9001..10_001)
            .sack(7001..8001)
            .sack(5001..6001),
    );
}

#[test]
fn duplicate_is_reported_once_by_dsack() {
    let mut tcp = established();
    tcp.receives_batch([0, 1].map(segment));
    tcp.sends(ack(2001));
    tcp.receives(segment(0));
    tcp.sends(ack(2001).sack(1..1001));
    tcp.receives(segment(2));
    tcp.sends(ack(3001).no_sack());
}

#[test]
fn dsack_of_data_beyond_a_gap_is_followed_by_the_block_that_contains_it() {
    let mut tcp = established();
    tcp.receives_batch([1, 2, 4].map(segment));
    tcp.sent();
    tcp.receives(segment(2));
    tcp.sends(ack(1).sack(2001..3001).sack(1001..3001).sack(4001..5001));
}

#[test]
fn segment_that_overlaps_old_and_new_data_gives_each_byte_once() {
    let mut tcp = established();
    tcp.receives_batch([data(1..101), data(151..201)]);
    tcp.sent();
    tcp.receives(data(51..301));
    tcp.sends(ack(301).sack(51..101));
    assert_eq!(tcp.reads_all(), Ok(300));
}

#[test]
fn ack_is_not_delayed_if_part_of_the_segment_was_dropped() {
    let small_window = with_limits(|limits| limits.buffer = 2048);
    let no_memory = with_limits(|limits| limits.memory = 0);
    for tcp in [small_window, no_memory] {
        let mut tcp = delaying_acks(tcp.connected_to(syn_ack().mss(1000)));
        // In both cases the buffer holds only 2,048 bytes.
        tcp.receives(data(11..3001));
        tcp.sends(ack(2049));
    }
}

#[test]
fn ack_is_not_delayed_if_the_receive_limit_leaves_less_than_two_segments() {
    // 1,010 bytes stay unread, so a limit of 3,010 leaves room for exactly two segments.
    for (limit, is_delayed) in [(3010, true), (3009, false)] {
        let mut tcp = closed();
        tcp.connects_with(Options {
            receive_buffer: Some(limit),
            ..Options::default()
        });
        tcp.sends(syn());
        tcp.receives(syn_ack().mss(1000));
        tcp.sends(ack(1));
        let mut tcp = delaying_acks(tcp);
        tcp.receives(data(11..1011));
        assert_eq!(tcp.sent().is_empty(), is_delayed);
    }
}

#[test]
fn quick_ack_sends_the_delayed_ack_and_lasts_until_the_next_reply() {
    let mut tcp = delaying_acks(established());
    let stream = tcp.stream;
    tcp.receives(data(11..21));
    tcp.sends_nothing();
    tcp.set_quick_ack(stream, true);
    tcp.sends(ack(21));
    tcp.receives(data(21..31));
    tcp.sends(ack(31));
    tcp.writes(10);
    tcp.sends(data(11..21));
    tcp.receives(data(31..41).ack(21));
    tcp.sends_after(40, ack(41));
}

#[test]
fn quick_ack_can_be_turned_off_before_or_after_the_handshake() {
    let mut before = closed();
    before.connects_with(Options {
        delay_first_acks: true,
        ..Options::default()
    });
    before.sends(syn());
    before.receives(syn_ack());
    before.sends(ack(1));
    let mut after = established();
    let stream = after.stream;
    after.set_quick_ack(stream, false);
    for mut tcp in [before, after] {
        tcp.receives(data(1..11));
        tcp.sends_after(40, ack(11));
    }
}
