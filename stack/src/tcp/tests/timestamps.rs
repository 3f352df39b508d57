//! Tests of timestamps and PAWS (RFC 7323).
//!
//! In `established_with_timestamps`, the peer's last timestamp is 500, and our clock stands at 100.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn ack_echoes_the_earliest_segment_that_it_covers() {
    let mut tcp = established_with_timestamps();
    tcp.receives_batch([data(1..11).timestamp(501), data(11..21).timestamp(502)]);
    tcp.sends(ack(21).timestamp(100).echo(501));
}

#[test]
fn segment_beyond_a_gap_is_not_echoed_but_the_one_that_fills_it_is() {
    let mut tcp = established_with_timestamps();
    tcp.receives(data(11..21).timestamp(501));
    tcp.sends(ack(1).echo(500));
    tcp.receives(data(1..11).timestamp(502));
    tcp.sends(ack(21).echo(502));
}

#[test]
fn segment_with_an_old_timestamp_is_dropped() {
    let mut tcp = established_with_timestamps();
    tcp.receives(data(1..11).timestamp(499));
    tcp.sends(ack(1).echo(500));
    assert_eq!(
        (tcp.reads_all(), tcp.drops.counter("tcpPawsDrops")),
        (Err(Error::WouldBlock), 1)
    );
}

#[test]
fn reset_is_accepted_whatever_its_timestamp() {
    let mut tcp = established_with_timestamps();
    tcp.receives(rst().timestamp(1));
    assert_eq!(tcp.status(), Err(Error::Reset));
}

#[test]
fn timestamps_wrap() {
    let mut tcp = closed().connected_to(syn_ack().timestamp(u32::MAX.into()));
    tcp.receives(data(1..11).timestamp(3));
    tcp.sends(ack(11).echo(3));
}

#[test]
fn any_timestamp_is_accepted_after_24_idle_days() {
    let mut tcp = established_with_timestamps();
    tcp.waits(24 * 24 * 60 * MINUTE - 1);
    tcp.receives(data(1..11).timestamp(7));
    tcp.sends(ack(1).echo(500));
    tcp.waits(1);
    tcp.receives(data(1..11).timestamp(7));
    tcp.sends(ack(11).echo(7));
}

#[test]
fn echo_times_a_retransmitted_segment() {
    let mut tcp = established_with_timestamps().with_flight(1);
    tcp.sends_after(200, data(1..1001).timestamp(400));
    tcp.waits(180);
    tcp.receives(ack(1001).echo(400));
    // The sample of 180 ms moves SRTT an eighth of the way from 100 ms.
    assert_eq!(tcp.info().rtt, Duration::from_millis(110));
}

#[test]
fn timestamp_that_was_not_negotiated_is_ignored() {
    let mut tcp = established();
    tcp.receives(data(1..11).timestamp(-5));
    assert_eq!(tcp.sends(ack(11)).timestamp, None);
}

#[test]
fn syn_ack_echoes_the_latest_syn() {
    let mut tcp = listening();
    for (timestamp, echo) in [(500, 500), (1500, 1500), (500, 1500)] {
        tcp.receives(syn().timestamp(timestamp));
        tcp.sends(syn_ack().echo(echo));
    }
}

#[test]
fn reordered_ack_with_an_old_timestamp_gets_no_answer() {
    let mut tcp = established_with_timestamps();
    tcp.receives(ack(1).timestamp(499));
    tcp.sends_nothing();
    assert_eq!(tcp.drops.counter("tcpPawsDrops"), 1);
}
