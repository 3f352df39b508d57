//! Tests of the node's counters, and of the statistics of one connection.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn sent_segments_are_counted_apart_from_retransmissions() {
    let mut tcp = established_without_sack().with_flight(3);
    tcp.sends_after(200, data(1..1001));
    // RFC 4022: tcpOutSegs has the SYN, the ACK and three data segments, but no retransmission.
    let counters = &tcp.counters;
    assert_eq!(
        (counters.in_segs, counters.out_segs, counters.retrans_segs),
        (1, 5, 1)
    );
    assert_eq!((tcp.info().segments_in, tcp.info().segments_out), (1, 6));
}

#[test]
fn byte_counts_leave_out_the_syn_the_fin_and_data_beyond_a_gap() {
    let counts = |tcp: &Script| (tcp.info().bytes_acked, tcp.info().bytes_received);
    let mut tcp = established().with_flight(2);
    tcp.shuts_down();
    tcp.sends(fin(2001));
    tcp.receives_batch([data(1..301).ack(1001), data(401..501).with(Flags::FIN)]);
    tcp.sent();
    assert_eq!(tcp.reads(100), Ok(100));
    assert_eq!(counts(&tcp), (1000, 300));
    tcp.receives(data(301..401).ack(2002));
    assert_eq!(counts(&tcp), (2000, 500));
}

#[test]
fn opens_failed_attempts_and_resets_are_counted() {
    let mut tcp = established().listens(8);
    // A second active open, which the peer refuses.
    tcp.try_connect(PORT, 1).unwrap();
    tcp.sends(syn().port(1));
    tcp.receives(rst_ack().ack(1).port(1));
    // A passive open.
    tcp.receives(syn().port(2));
    tcp.sends(syn_ack().port(2));
    // We reset the first connection, and then also a late segment of it.
    tcp.aborts();
    tcp.sends(rst_ack());
    tcp.receives(ack(1));
    tcp.sends(rst());
    let counters = &tcp.counters;
    assert_eq!((counters.active_opens, counters.passive_opens), (2, 1));
    assert_eq!((counters.attempt_fails, counters.estab_resets), (1, 1));
    assert_eq!((counters.out_rsts, counters.out_segs), (2, 6));
}

#[test]
fn suspect_segments_and_their_challenge_acks_are_counted() {
    for suspect in [rst().seq(2), syn(), ack(2), ack(1).seq(1_000_000)] {
        let mut tcp = established();
        tcp.receives(suspect);
        let counters = &tcp.counters;
        assert_eq!(
            (
                tcp.drops.counter("tcpUnacceptable"),
                counters.challenge_acks
            ),
            (1, 1)
        );
    }
}

#[test]
fn only_segments_beyond_a_gap_are_counted_as_out_of_order() {
    let mut tcp = established();
    tcp.receives_batch([data(1..11), data(21..31), data(11..21)]);
    assert_eq!(tcp.counters.out_of_order, 1);
}

#[test]
fn window_probes_and_giving_up_are_counted() {
    let mut tcp = closed().connected_to(syn_ack().window(0));
    tcp.writes(1);
    tcp.waits(SECOND);
    assert_eq!((tcp.counters.window_probes, tcp.counters.given_up), (2, 0));
    tcp.waits(15 * MINUTE);
    assert_eq!(tcp.counters.given_up, 1);
}

#[test]
fn send_queue_is_reported_with_its_unsent_part() {
    let mut tcp = established();
    tcp.writes(12_500);
    tcp.shuts_down();
    tcp.sends_data(1..10_001);
    assert_eq!((tcp.info().send_queue, tcp.info().unsent), (12_500, 2500));
}

#[test]
fn repeated_syn_is_counted_as_a_retransmission() {
    let mut tcp = syn_sent();
    tcp.sends_after(SECOND, syn());
    assert_eq!((tcp.counters.out_segs, tcp.counters.retrans_segs), (1, 1));
}

#[test]
fn wrong_ack_in_the_handshake_is_counted() {
    for mut tcp in [syn_sent(), syn_received()] {
        tcp.receives(ack(2));
        assert_eq!(tcp.drops.counter("tcpUnacceptable"), 1);
    }
}
