//! Tests with old peers that lack modern options, and with peers that behave unusually.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn peer_without_options_gets_none_but_the_mss() {
    let mut tcp = listening();
    tcp.receives(syn());
    let sent = tcp.sends(syn_ack().mss(1450).window(65_535));
    assert_eq!(
        (sent.shift, sent.timestamp, sent.sack_permitted),
        (None, None, false)
    );
    tcp.receives(data(11..21));
    assert_eq!(tcp.sends(ack(1).no_sack()).timestamp, None);
}

#[test]
fn missing_mss_means_526_over_ipx_and_536_over_ip() {
    assert_eq!(closed().connected_to(syn_ack()).info().mss, 526);
    let mut tcp = closed();
    tcp.network.path.local = std::net::Ipv4Addr::new(192, 0, 2, 1).into();
    tcp.network.path.remote = std::net::Ipv4Addr::new(192, 0, 2, 2).into();
    assert_eq!(tcp.connected_to(syn_ack()).info().mss, 536);
}

/// It is treated as a missing option, so the default of 526 applies.
#[test]
fn mss_of_zero_counts_as_none() {
    let mut tcp = closed().connected_to(syn_ack().mss(0));
    tcp.writes(526);
    tcp.sends(data(1..527));
}

#[test]
fn tiny_mss_is_honoured() {
    let mut tcp = closed().connected_to(syn_ack().mss(1));
    tcp.writes(2);
    tcp.sends(data(1..2));
    tcp.sends(data(2..3));
}

#[test]
fn tiny_window_is_used_without_delay() {
    let mut tcp = closed().connected_to(syn_ack().window(100));
    tcp.writes(1000);
    tcp.sends(data(1..101).with(Flags::PSH));
    tcp.receives(ack(101));
    tcp.sends(data(101..201));
}

#[test]
fn unknown_options_are_skipped() {
    let mut tcp = listening();
    // An unknown kind (99, 3, 0), a window scale of the wrong length (3, 2), an unaligned MSS of
    // 768 (2, 4, 3, 0), and end-of-options (0) with junk after it.
    tcp.receives(syn().raw_options(&[99, 3, 0, 3, 2, 2, 4, 3, 0, 0, 9, 9]));
    assert_eq!(tcp.sends(syn_ack()).shift, None);
    tcp.receives(ack(1));
    tcp.accepts();
    assert_eq!(tcp.info().mss, 768);
}

#[test]
fn option_with_an_impossible_length_drops_the_segment() {
    let mut tcp = listening();
    // An option of kind 99 with a length of 0, of 1, beyond the header, and missing. The other 1s
    // are no-ops.
    for options in [[99, 0, 1, 1], [99, 1, 1, 1], [99, 5, 1, 1], [1, 1, 1, 99]] {
        tcp.receives(syn().raw_options(&options));
    }
    tcp.holds_nothing();
    assert_eq!(tcp.drops.counter("tcpInErrs"), 4);
}

#[test]
fn data_on_a_syn_is_delivered_after_the_handshake() {
    let mut tcp = listening();
    tcp.receives(syn().len(10));
    tcp.sends(syn_ack().ack(11));
    assert_eq!(tcp.events(), []);
    tcp.receives(ack(1).seq(11));
    tcp.accepts();
    assert_eq!(tcp.reads_all(), Ok(10));
}

#[test]
fn data_on_a_syn_ack_is_delivered() {
    let mut tcp = syn_sent();
    tcp.receives(syn_ack().len(10));
    tcp.sends(ack(11));
    assert_eq!(tcp.reads_all(), Ok(10));
}

#[test]
fn urgent_pointer_into_old_data_or_past_the_fin_loses_no_byte() {
    let mut tcp = established();
    let stream = tcp.stream;
    // The harness marks the segment's first byte, which here has already arrived.
    tcp.receives_batch([data(1..4), data(2..6).with(Flags::URG)]);
    tcp.sent();
    assert_eq!(tcp.bytes_before_urgent(stream), None);
    // The marked byte would have the sequence number of the FIN.
    tcp.receives(data(6..6).with(Flags::URG | Flags::FIN));
    tcp.sent();
    assert_eq!(tcp.reads(100), Ok(5));
    assert_eq!(tcp.reads(100), Ok(0));
}

#[test]
fn urgent_data_stays_in_line() {
    let mut tcp = established();
    let stream = tcp.stream;
    // The harness marks the segment's first byte.
    tcp.receives_batch([data(1..4), data(4..11).with(Flags::URG)]);
    tcp.sends(ack(11));
    assert_eq!(tcp.bytes_before_urgent(stream), Some(3));
    assert_eq!(tcp.reads_all(), Ok(10));
    assert_eq!(tcp.bytes_before_urgent(stream), None);
}

#[test]
fn keep_alive_with_or_without_a_garbage_byte_is_answered() {
    let mut tcp = established();
    for len in [0, 1] {
        tcp.receives(probe(1).len(len));
        tcp.sends(ack(1));
    }
    assert_eq!(tcp.reads_all(), Err(Error::WouldBlock));
}
