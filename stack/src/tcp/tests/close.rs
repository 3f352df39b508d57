//! Tests of closing a connection with FINs.
//!
//! An unfinished orphan is a connection that its program has closed, but whose data or FIN is still
//! unacknowledged.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

#[test]
fn active_close() {
    let mut tcp = established();
    tcp.closes();
    tcp.sends(fin(1));
    assert_eq!(
        (tcp.state(), tcp.unfinished_orphans()),
        (State::FinWait1, 1)
    );
    tcp.receives(ack(2));
    assert_eq!(
        (tcp.state(), tcp.unfinished_orphans()),
        (State::FinWait2, 0)
    );
    tcp.receives(fin(1));
    tcp.sends(ack(2));
    assert_eq!(tcp.state(), State::TimeWait);
}

#[test]
fn passive_close() {
    let mut tcp = established();
    tcp.receives(fin(1));
    tcp.sends(ack(2));
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!((tcp.state(), tcp.reads_all()), (State::CloseWait, Ok(0)));
    tcp.closes();
    tcp.sends(fin(1));
    assert_eq!(tcp.state(), State::LastAck);
    tcp.receives(ack(2));
    tcp.holds_nothing();
}

#[test]
fn simultaneous_close() {
    let mut tcp = established();
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(fin(1).ack(1));
    tcp.sends(ack(2));
    assert_eq!(tcp.state(), State::Closing);
    tcp.receives(ack(2));
    assert_eq!(tcp.state(), State::TimeWait);
}

#[test]
fn crossing_fin_retransmissions_end_in_time_wait() {
    let mut tcp = established();
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(fin(1).ack(1));
    tcp.sends(ack(2));
    tcp.receives(fin(1).ack(2));
    tcp.sends(ack(2));
    assert_eq!(tcp.state(), State::TimeWait);
}

#[test]
fn half_closed_connection_still_receives() {
    let mut tcp = established();
    tcp.shuts_down();
    tcp.sends(fin(1));
    assert_eq!(tcp.try_write(1), Err(Error::Closed));
    tcp.receives(ack(2));
    tcp.waits(60 * MINUTE);
    tcp.receives(data(1..11).with(Flags::FIN));
    tcp.sends(ack(12));
    tcp.waits(MINUTE);
    assert_eq!((tcp.state(), tcp.status()), (State::Closed, Ok(true)));
    assert_eq!((tcp.reads_all(), tcp.reads_all()), (Ok(10), Ok(0)));
}

#[test]
fn half_closed_connection_still_sends() {
    let mut tcp = established();
    tcp.receives(fin(1));
    tcp.sends(ack(2));
    tcp.writes(1500);
    tcp.sends_data(1..1501);
}

#[test]
fn fin_waits_behind_queued_data_even_in_closing() {
    let mut tcp = established();
    tcp.writes(11_000);
    tcp.closes();
    tcp.sends_data(1..10_001);
    tcp.receives(fin(1).ack(10_001));
    tcp.sends(data(10_001..11_001).with(Flags::FIN).ack(2));
    assert_eq!(tcp.state(), State::Closing);
}

#[test]
fn lost_fin_is_sent_again() {
    let mut tcp = established_without_sack();
    tcp.writes(10);
    tcp.closes();
    tcp.sends(data(1..11).with(Flags::FIN));
    tcp.waits(100);
    tcp.receives(ack(11));
    assert_eq!(tcp.state(), State::FinWait1);
    tcp.sends_after(300, fin(11));
}

#[test]
fn fin_is_sent_again_when_the_last_ack_is_lost() {
    let mut tcp = established_without_sack();
    tcp.receives(fin(1));
    tcp.closes();
    tcp.sends(ack(2));
    tcp.sends(fin(1));
    tcp.sends_after(300, fin(1));
    tcp.receives(ack(2));
    tcp.holds_nothing();
}

#[test]
fn out_of_order_fin_is_not_end_of_file() {
    let mut tcp = established();
    tcp.receives(data(11..21).with(Flags::FIN));
    tcp.sends(ack(1).sack(11..22));
    assert_eq!(
        (tcp.state(), tcp.reads_all()),
        (State::Established, Err(Error::WouldBlock))
    );
    tcp.receives(data(1..11));
    tcp.sends(ack(22));
    assert_eq!(tcp.state(), State::CloseWait);
    assert_eq!((tcp.reads_all(), tcp.reads_all()), (Ok(20), Ok(0)));
}

#[test]
fn fin_that_contradicts_the_data_is_ignored() {
    let mut tcp = established();
    tcp.receives(data(11..21));
    tcp.sends(ack(1));
    tcp.receives(fin(1));
    tcp.sends(ack(1));
    assert_eq!(tcp.reads_all(), Err(Error::WouldBlock));
}

#[test]
fn data_after_the_fin_is_ignored() {
    let mut tcp = established();
    tcp.receives(fin(1));
    tcp.sends(ack(2));
    tcp.receives(data(2..12));
    tcp.sends(ack(2));
    assert_eq!(tcp.reads_all(), Ok(0));
}

#[test]
fn close_with_unread_data_resets() {
    let mut tcp = established();
    tcp.receives(data(1..11));
    tcp.sends(ack(11));
    tcp.closes();
    tcp.sends(rst_ack().seq(1));
    tcp.holds_nothing();
}

#[test]
fn data_for_a_closed_stream_resets() {
    let mut tcp = established();
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(data(1..11).ack(2));
    tcp.sends(rst_ack().seq(2).ack(1));
    tcp.holds_nothing();
}

#[test]
fn repeated_data_for_a_closed_stream_does_not_reset() {
    let mut tcp = established();
    tcp.receives(data(1..11));
    assert_eq!(tcp.reads_all(), Ok(10));
    tcp.sends(ack(11));
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(data(1..11));
    tcp.sends(ack(11));
}

/// `disown` tells TCP that the program has closed its socket, although the last bytes that it wrote
/// have yet to be passed to TCP.
#[test]
fn disowned_stream_still_sends_but_resets_on_incoming_data() {
    let mut tcp = established();
    let stream = tcp.stream;
    tcp.disown(stream);
    tcp.writes(10);
    tcp.sends(data(1..11));
    tcp.receives(data(1..11));
    tcp.sends(rst_ack());
    assert_eq!(tcp.try_write(1), Err(Error::Reset));
}

#[test]
fn calls_on_a_closed_stream_fail_and_send_nothing() {
    let mut tcp = established();
    let stream = tcp.stream;
    tcp.closes();
    tcp.sends(fin(1));
    tcp.aborts();
    tcp.sends_nothing();
    assert_eq!((tcp.status(), tcp.flow(stream)), (Err(Error::Closed), None));
    assert_eq!(
        (tcp.try_write(1), tcp.reads_all()),
        (Err(Error::Closed), Err(Error::Closed))
    );
}

#[test]
fn read_that_takes_nothing_is_not_end_of_file() {
    let mut tcp = established();
    tcp.receives(data(1..11).with(Flags::FIN));
    assert_eq!(tcp.reads(0), Err(Error::WouldBlock));
    assert_eq!((tcp.reads_all(), tcp.reads_all()), (Ok(10), Ok(0)));
}
