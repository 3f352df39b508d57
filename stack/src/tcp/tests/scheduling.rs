//! Tests of the scheduler: round-robin sending, busy links and events.
//!
//! `network.room` is how many more packets the link accepts. A deadline of `Instant::ZERO` has
//! always passed, so it asks for a poll at once.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;
use crate::Instant;
use crate::tcp::StreamId;

/// Opens connections to the peer's ports 1 to `count`.
pub fn many_connections(mut tcp: Script, count: u16) -> (Script, Vec<StreamId>) {
    let streams: Vec<_> = (1..=count)
        .map(|port| tcp.try_connect(PORT, port).unwrap())
        .collect();
    tcp.sent();
    tcp.receives_batch((1..=count).map(|port| syn_ack().port(port)));
    tcp.sent();
    (tcp, streams)
}

/// Opens `count` connections, each with a hundred segments of 526 bytes queued.
fn senders(count: u16) -> Script {
    let (mut tcp, streams) = many_connections(closed(), count);
    for stream in streams {
        assert_eq!(tcp.send(stream, &bytes(1, 52_600)), Ok(52_600));
    }
    tcp
}

fn ports(tcp: &mut Script) -> Vec<u16> {
    tcp.sent().iter().filter_map(|sent| sent.port).collect()
}

#[test]
fn ready_connections_take_turns() {
    let mut tcp = senders(2);
    tcp.sent();
    // Each ACK covers ten segments and so allows twenty. A connection sends at most 16 in one turn.
    tcp.receives_batch([ack(5261).port(1), ack(5261).port(2)]);
    assert_eq!(
        ports(&mut tcp),
        [vec![1; 16], vec![2; 16], vec![1; 4], vec![2; 4]].concat()
    );
}

/// A parked connection is one that waits until the link has room.
#[test]
fn busy_link_parks_connections_and_serves_them_in_turn() {
    let mut tcp = senders(3);
    tcp.network.room = 0;
    tcp.sends_nothing();
    for port in [1, 2, 3, 1, 2, 3] {
        tcp.network.room = 1;
        tcp.link_has_room(LINK);
        assert_eq!(tcp.deadline(), Some(Instant::ZERO));
        assert_eq!(ports(&mut tcp), [port]);
    }
    assert_eq!(tcp.counters.retrans_segs, 0);
}

#[test]
fn ack_and_reset_wait_for_a_busy_link() {
    let mut tcp = established();
    tcp.network.room = 0;
    tcp.receives(data(11..21));
    tcp.network.room = 1;
    tcp.link_has_room(LINK);
    tcp.sends(ack(1).sack(11..21));
    tcp.aborts();
    tcp.sends_nothing();
    tcp.network.room = 1;
    tcp.link_has_room(LINK);
    tcp.sends(rst_ack());
    tcp.holds_nothing();
}

#[test]
fn link_that_stays_busy_holds_no_connection_for_ever() {
    let mut tcp = established();
    tcp.network.room = 0;
    tcp.writes(10);
    tcp.closes();
    // The closed connection times out after 4 minutes, and its reset waits 10 s more for the link.
    tcp.waits(4 * MINUTE + 10 * SECOND);
    tcp.holds_nothing();
}

#[test]
fn write_makes_a_poll_due_at_once() {
    let mut tcp = established();
    tcp.writes(1);
    assert_eq!(tcp.deadline(), Some(Instant::ZERO));
}

#[test]
fn stream_has_one_event_however_much_happens_and_none_once_closed() {
    let mut tcp = established();
    tcp.receives_batch([data(1..11), data(11..21), fin(21)]);
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    tcp.sends(ack(22));
    tcp.receives(rst());
    tcp.closes();
    assert_eq!(tcp.events(), []);
}

#[test]
fn ten_thousand_connections_close_gracefully_at_once() {
    let (mut tcp, streams) = many_connections(closed(), 10_000);
    for stream in streams {
        assert_eq!(tcp.send(stream, &bytes(1, 10)), Ok(10));
        tcp.close(stream);
    }
    let last = data(1..11).with(Flags::FIN);
    let sent = tcp.sent();
    assert_eq!(
        sent.iter().filter(|sent| last.matches(sent)).count(),
        10_000
    );
}

#[test]
fn events_of_freed_connections_do_not_pile_up_if_the_program_takes_none() {
    let (mut tcp, _) = many_connections(closed(), 10);
    assert_eq!(tcp.event_queue_len(), 10);
    tcp.abort_all();
    tcp.sent();
    tcp.connects();
    tcp.sends(syn());
    tcp.receives(syn_ack());
    assert_eq!(tcp.event_queue_len(), 1);
}
