//! Tests of resets, blind attacks (RFC 5961) and damaged packets.
//!
//! An exact reset has the sequence number RCV.NXT. An inexact one is elsewhere in the window.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn segment_for_a_closed_port_gets_a_reset() {
    let mut tcp = closed();
    tcp.receives(syn().len(10));
    tcp.sends(rst_ack().seq(0).ack(11));
    tcp.receives(ack(500));
    tcp.sends(rst().seq(500));
    tcp.receives(rst());
    tcp.holds_nothing();
    assert_eq!(tcp.counters.out_rsts, 2);
}

#[test]
fn exact_reset_ends_the_connection_after_its_data_is_read() {
    let mut tcp = established().with_flight(1);
    tcp.receives_batch([data(1..11), rst().seq(11)]);
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(
        (tcp.reads_all(), tcp.reads_all()),
        (Ok(10), Err(Error::Reset))
    );
    assert_eq!(
        (tcp.try_write(1), tcp.counters.estab_resets),
        (Err(Error::Reset), 1)
    );
    tcp.closes();
    tcp.holds_nothing();
}

#[test]
fn reset_ends_every_closing_state() {
    // A step is a segment from the peer, or `None` for our own shutdown. Once both ends have sent a
    // FIN and no data is outstanding, a reset is no error, so the status stays `Ok(true)`.
    let (peer_closes, we_close) = (Some(fin(1)), None);
    for (state, steps, status) in [
        (State::FinWait1, vec![we_close.clone()], Err(Error::Reset)),
        (
            State::FinWait2,
            vec![we_close.clone(), Some(ack(2))],
            Err(Error::Reset),
        ),
        (
            State::CloseWait,
            vec![peer_closes.clone()],
            Err(Error::Reset),
        ),
        (
            State::Closing,
            vec![we_close.clone(), peer_closes.clone()],
            Ok(true),
        ),
        (
            State::LastAck,
            vec![peer_closes, we_close.clone()],
            Ok(true),
        ),
        (
            State::TimeWait,
            vec![we_close, Some(fin(1).ack(2))],
            Ok(true),
        ),
    ] {
        let mut tcp = established();
        for step in steps {
            match step {
                Some(segment) => tcp.receives(segment),
                None => tcp.shuts_down(),
            }
            tcp.sent();
        }
        assert_eq!(tcp.state(), state);
        tcp.receives(rst());
        assert_eq!(
            (tcp.state(), tcp.status()),
            (State::Closed, status),
            "in {state}"
        );
    }
}

#[test]
fn reset_in_last_ack_is_an_error_if_data_was_not_acknowledged() {
    let mut tcp = established().with_flight(1);
    tcp.receives(fin(1));
    tcp.shuts_down();
    tcp.sent();
    tcp.receives(rst());
    assert_eq!(tcp.status(), Err(Error::Reset));
}

#[test]
fn reset_with_a_gap_before_the_fin_is_not_end_of_file() {
    let mut tcp = established();
    tcp.receives(data(11..21).with(Flags::FIN));
    tcp.sends(ack(1));
    tcp.receives(rst().seq(1));
    assert_eq!(tcp.reads_all(), Err(Error::Reset));
}

#[test]
fn inexact_reset_gets_a_challenge_ack() {
    let mut tcp = established();
    tcp.receives(rst().seq(100));
    tcp.sends(ack(1));
    assert_eq!(tcp.state(), State::Established);
}

#[test]
fn reset_outside_the_window_is_ignored() {
    let mut tcp = established();
    tcp.receives_batch([rst().seq(0), rst().seq(1_000_000)]);
    tcp.sends_nothing();
    assert_eq!(tcp.state(), State::Established);
}

#[test]
fn syn_on_an_open_connection_gets_a_challenge_ack() {
    let mut tcp = established();
    for seq in [1, 100, 1_000_000] {
        tcp.receives(syn().seq(seq));
        tcp.sends(ack(1).seq(1));
    }
    assert_eq!(tcp.state(), State::Established);
}

#[test]
fn ack_for_data_never_sent_is_refused_with_its_data() {
    let mut tcp = established().with_flight(1);
    tcp.receives(data(1..11).ack(1002));
    tcp.sends(ack(1).seq(1001));
    assert_eq!(
        (tcp.info().send_queue, tcp.reads_all()),
        (1000, Err(Error::WouldBlock))
    );
}

#[test]
fn ack_from_long_ago_is_refused_with_its_data() {
    let mut tcp = closed().connected_to(syn_ack().mss(1000).window(1000));
    for end in [1001, 2001] {
        tcp.writes(1000);
        tcp.sends_data(end - 1000..end);
        tcp.receives(ack(end));
    }
    // An ACK may be at most the peer's largest window, here 1,000, below SND.UNA (RFC 5961 §5.2).
    tcp.receives(data(1..11).ack(1000));
    tcp.sends(ack(1));
    assert_eq!(tcp.reads_all(), Err(Error::WouldBlock));
    tcp.receives(data(1..11).ack(1001));
    assert_eq!(tcp.reads_all(), Ok(10));
}

#[test]
fn ack_from_before_the_connection_is_refused_with_its_data() {
    let mut tcp = established();
    tcp.receives(data(1..11).ack(0));
    tcp.sends(ack(1));
    assert_eq!(tcp.reads_all(), Err(Error::WouldBlock));
}

#[test]
fn data_without_an_ack_is_dropped() {
    let mut tcp = established();
    tcp.receives(Seg {
        flags: Flags::PSH,
        ..data(1..11)
    });
    tcp.sends_nothing();
    assert_eq!(tcp.reads_all(), Err(Error::WouldBlock));
}

#[test]
fn challenge_acks_are_rate_limited() {
    let mut tcp = established();
    for _ in 0..2 {
        let mut answers = 0;
        for _ in 0..100 {
            tcp.receives(rst().seq(100));
            answers += tcp.sent().len();
        }
        assert_eq!(answers, 10);
        tcp.waits(SECOND);
    }
}

#[test]
fn abort_sends_a_reset_and_drops_the_data() {
    let mut tcp = established().with_flight(2);
    tcp.aborts();
    tcp.sends(rst_ack().seq(2001));
    tcp.holds_nothing();
}

#[test]
fn abort_all_resets_every_connection() {
    let mut tcp = established().listens(1);
    tcp.receives(syn().port(2));
    tcp.sends(syn_ack());
    tcp.abort_all();
    tcp.sends(rst_ack().port(PEER_PORT));
    tcp.sends(rst_ack().port(2));
    tcp.holds_nothing();
}

#[test]
fn damaged_short_and_broadcast_segments_are_dropped_and_counted() {
    let mut tcp = listening();
    let mut packet = tcp.encode(syn());
    // As a broadcast, then cut short, and then with a wrong checksum.
    tcp.receives_packet(&packet, true);
    tcp.receives_packet(&packet[..19], false);
    packet[4] ^= 1;
    tcp.receives_packet(&packet, false);
    tcp.holds_nothing();
    assert_eq!(
        (
            tcp.drops.counter("tcpInBroadcasts"),
            tcp.drops.counter("tcpInErrs")
        ),
        (1, 2)
    );
}

#[test]
fn ack_far_from_the_window_acknowledges_nothing() {
    let mut tcp = established().with_flight(1);
    tcp.receives_batch([ack(1001).seq(-5_000_000), ack(1001).seq(100_000)]);
    assert_eq!(tcp.info().send_queue, 1000);
}
