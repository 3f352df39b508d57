//! Tests of TIME-WAIT, and of new connections that replace one in that state.
//!
//! A replacement's initial sequence number is 65,536 above the old connection's SND.NXT. SND.NXT is
//! 2 here, which gives 65,538.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn time_wait_lasts_a_minute() {
    let mut tcp = established().in_time_wait();
    tcp.waits(MINUTE - 1);
    assert_eq!(tcp.usage().time_wait, 1);
    tcp.waits(1);
    tcp.holds_nothing();
}

#[test]
fn lost_last_ack_is_sent_again_and_restarts_time_wait() {
    let mut tcp = established().in_time_wait();
    tcp.waits(50 * SECOND);
    tcp.receives(fin(1));
    tcp.sends(ack(2));
    tcp.waits(50 * SECOND);
    assert_eq!(tcp.state(), State::TimeWait);
}

#[test]
fn syn_with_a_higher_sequence_number_reopens() {
    let mut tcp = established().listens(1).in_time_wait();
    tcp.receives(syn().seq(-100));
    tcp.sends(ack(2));
    tcp.receives(syn().seq(100));
    tcp.sends(syn_ack().seq(65_538).ack(101));
    assert_eq!((tcp.usage().time_wait, tcp.usage().half_open), (0, 1));
    assert_eq!(tcp.counters.time_wait_reuses, 1);
}

#[test]
fn syn_with_a_newer_timestamp_reopens() {
    let mut tcp = established_with_timestamps().listens(1).in_time_wait();
    // The peer's last timestamp was 500.
    tcp.receives(syn().seq(100).timestamp(499));
    tcp.sends(ack(2));
    tcp.receives(syn().seq(-100).timestamp(501));
    tcp.sends(syn_ack().seq(65_538).ack(-99));
}

#[test]
fn syn_with_a_timestamp_reopens_a_connection_that_had_none() {
    let mut tcp = established().listens(1).in_time_wait();
    tcp.receives(syn().seq(-100).timestamp(-5));
    tcp.sends(syn_ack().seq(65_538).ack(-99));
}

#[test]
fn connect_reuses_time_wait_after_a_second_with_timestamps() {
    let mut tcp = established_with_timestamps().in_time_wait();
    assert_eq!(tcp.try_connect(PORT, PEER_PORT), Err(Error::AddressInUse));
    tcp.waits(SECOND);
    tcp.connects();
    tcp.sends(syn().seq(65_538).timestamp(1100));
}

#[test]
fn connect_does_not_reuse_time_wait_without_timestamps() {
    let mut tcp = established().in_time_wait();
    tcp.waits(59 * SECOND);
    assert_eq!(tcp.try_connect(PORT, PEER_PORT), Err(Error::AddressInUse));
}

#[test]
fn time_wait_is_skipped_past_its_limit_but_the_fin_is_acknowledged() {
    let mut tcp = with_limits(|limits| limits.time_wait = 0).connected_to(syn_ack());
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(fin(1).ack(2));
    tcp.sends(ack(2));
    tcp.holds_nothing();
    assert_eq!(tcp.counters.time_wait_overflows, 1);
}

#[test]
fn skipping_time_wait_after_a_simultaneous_close_sends_no_second_ack() {
    let mut tcp = with_limits(|limits| limits.time_wait = 0).connected_to(syn_ack());
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(fin(1));
    tcp.sends(ack(2));
    tcp.receives(ack(2));
    tcp.holds_nothing();
}
