//! Tests of ICMP errors, and of a route that disappears and returns.
//!
//! "Too big" is ICMP's "fragmentation needed". Its `max_payload` includes the 20-byte TCP header.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;
use crate::network::IcmpError;

#[test]
fn error_ends_a_connection_attempt() {
    for (icmp, error) in [
        (IcmpError::Refused, Error::Refused),
        (IcmpError::Unreachable, Error::Unreachable),
    ] {
        let mut tcp = syn_sent();
        tcp.receives_icmp(icmp, 0);
        assert_eq!(tcp.status(), Err(error));
    }
}

#[test]
fn error_about_a_segment_not_in_flight_is_ignored() {
    let mut tcp = syn_sent();
    tcp.receives_icmp(IcmpError::Refused, 1);
    tcp.receives_icmp(IcmpError::Refused, -1);
    assert_eq!(tcp.status(), Ok(false));
}

#[test]
fn error_on_an_established_connection_is_reported_only_at_a_timeout() {
    let mut tcp = established().with_flight(1);
    tcp.receives_icmp(IcmpError::Unreachable, 1);
    assert_eq!(tcp.status(), Ok(true));
    tcp.waits(15 * MINUTE);
    assert_eq!(tcp.status(), Err(Error::Unreachable));
}

#[test]
fn too_big_lowers_the_mss_and_resends_without_a_reduction() {
    let mut tcp = established().with_flight(1);
    tcp.receives_icmp(IcmpError::TooBig { max_payload: 620 }, 1);
    tcp.sends(data(1..601));
    tcp.sends(data(601..1001));
    // The congestion window has not been reduced.
    assert_eq!(tcp.info().ssthresh, None);
}

#[test]
fn too_big_neither_raises_the_mss_nor_makes_it_tiny() {
    let mut tcp = established().with_flight(1);
    for (max_payload, mss) in [(1400, 1000), (0, 256)] {
        tcp.receives_icmp(IcmpError::TooBig { max_payload }, 1);
        assert_eq!(tcp.info().mss, mss);
    }
}

#[test]
fn connection_outlives_a_lost_route() {
    let mut tcp = established();
    tcp.network.has_route = false;
    tcp.writes(10);
    tcp.waits(100);
    tcp.network.has_route = true;
    tcp.sends_after(200, data(1..11));
}

#[test]
fn too_big_splits_every_segment_in_flight_without_waiting_for_an_ack() {
    let mut tcp = established().with_flight(2);
    tcp.receives_icmp(IcmpError::TooBig { max_payload: 620 }, 1);
    for range in [1..601, 601..1001, 1001..1601, 1601..2001] {
        tcp.sends(data(range));
    }
}
