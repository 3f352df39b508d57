//! Tests of listeners, their backlogs, and SYN cookies. "Half-open" here means in SYN-RECEIVED.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use ipxaddress::Scope;

use super::*;
use crate::Instant;

/// A listener with no room for half-open connections, so that it answers every SYN with a cookie.
fn with_cookies() -> Script {
    with_limits(|limits| limits.half_open = 0).listens(8)
}

#[test]
fn listener_resets_an_ack_and_ignores_the_rest() {
    let mut tcp = listening();
    tcp.receives(ack(77));
    tcp.sends(rst().seq(77));
    tcp.receives(rst());
    tcp.receives(syn().with(Flags::RST));
    tcp.holds_nothing();
}

#[test]
fn reset_or_new_syn_returns_a_half_open_connection_to_listen() {
    for segment in [rst().seq(1), syn().seq(500)] {
        let mut tcp = syn_received();
        tcp.receives(segment);
        tcp.holds_nothing();
        assert_eq!(tcp.events(), []);
    }
}

#[test]
fn half_open_connection_is_dropped_after_five_retransmissions() {
    let mut tcp = syn_received();
    // The retransmissions come at 1, 3, 7, 15 and 31 s, and the next would be due at 63 s.
    tcp.waits(63 * SECOND);
    assert_eq!(tcp.sent().len(), 5);
    tcp.holds_nothing();
}

#[test]
fn full_backlog_holds_handshakes_back_until_there_is_room() {
    let mut tcp = closed().listens(1);
    for port in [1, 2] {
        tcp.receives(syn().port(port));
        tcp.sends(syn_ack().port(port));
    }
    // Port 1 fills the backlog, so port 2's ACK and port 3's SYN are dropped.
    tcp.receives_batch([ack(1).port(1), ack(1).port(2), syn().port(3)]);
    assert_eq!(tcp.drops.counter("tcpListenDrops"), 2);
    tcp.accepts();
    tcp.sends_after(SECOND, syn_ack().port(2));
    tcp.receives(ack(1).port(2));
    tcp.accepts();
    assert_eq!(tcp.info().flow.remote.port, 2);
}

#[test]
fn backlog_is_capped() {
    let mut tcp = with_limits(|limits| limits.backlog = 1).listens(usize::MAX);
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.receives_batch([ack(1), syn().port(2)]);
    tcp.sends_nothing();
}

#[test]
fn full_connection_table_stops_active_and_passive_opens() {
    let mut tcp = with_limits(|limits| limits.connections = 1)
        .listens(8)
        .connected_to(syn_ack());
    assert_eq!(tcp.try_connect(0, 1), Err(Error::Exhausted));
    tcp.receives(syn().port(2));
    tcp.sends_nothing();
    assert_eq!(tcp.drops.counter("tcpListenDrops"), 1);
}

#[test]
fn closing_a_listener_resets_unaccepted_connections() {
    let mut tcp = syn_received();
    tcp.receives_batch([ack(1), syn().port(2)]);
    tcp.sends(syn_ack().port(2));
    let listener = tcp.listener;
    tcp.close_listener(listener);
    tcp.sends(rst_ack().seq(1).port(2));
    tcp.sends(rst_ack().seq(1).port(PEER_PORT));
    tcp.holds_nothing();
    assert_eq!((tcp.accept(listener), tcp.next_event()), (None, None));
}

#[test]
fn accepted_connection_has_its_listeners_options() {
    let mut tcp = listening();
    let (listener, max_segment) = (tcp.listener, Some(700));
    tcp.set_listener_options(
        listener,
        Options {
            max_segment,
            ..Options::default()
        },
    );
    tcp.receives(syn().mss(1450));
    tcp.sends(syn_ack().mss(700));
    tcp.receives(ack(1));
    tcp.accepts();
    assert_eq!(tcp.info().mss, 700);
}

#[test]
fn cookie_holds_no_state_and_keeps_the_options() {
    let mut tcp = with_cookies();
    tcp.receives(syn().mss(1400).shift(5).sack_permitted().timestamp(9));
    tcp.sends(syn_ack().mss(1450).shift(7).sack_permitted().echo(9));
    tcp.holds_nothing();
    tcp.waits(MINUTE);
    tcp.receives(data(1..11));
    tcp.sends(ack(11));
    tcp.accepts();
    let info = tcp.info();
    // The cookie rounds the MSS down to 1,374, and timestamps take 12 bytes of that.
    assert_eq!(
        (info.mss, info.sack, info.window_scale),
        (1362, true, Some((5, 7)))
    );
    assert_eq!(tcp.reads_all(), Ok(10));
}

#[test]
fn forged_or_old_cookie_opens_nothing() {
    let mut tcp = with_cookies();
    tcp.receives(syn());
    tcp.sends(syn_ack());
    // 1,998 wrong cookies. The right one, `ack(1)`, comes too late and is the 1,999th failure.
    tcp.receives_batch((2..2000).map(ack));
    // A cookie is valid for at most two periods of 64 s.
    tcp.waits(128 * SECOND);
    tcp.receives(syn().port(2));
    tcp.sends(syn_ack());
    tcp.receives(ack(1));
    tcp.holds_nothing();
    assert_eq!(tcp.drops.counter("tcpCookiesFailed"), 1999);
}

#[test]
fn cookie_does_not_let_a_lost_first_segment_go_unnoticed() {
    let mut tcp = with_cookies();
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.receives(data(4..11));
    tcp.holds_nothing();
    tcp.receives(data(1..4));
    tcp.sends(ack(4));
}

#[test]
fn real_client_gets_through_a_syn_flood() {
    let mut tcp = listening();
    tcp.receives_batch((10_000..30_000).map(|port| syn().port(port)));
    assert_eq!(tcp.sent().len(), 20_000);
    assert_eq!(tcp.usage().connections, Limits::default().half_open);
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.receives(ack(1));
    tcp.accepts();
    assert_eq!(tcp.status(), Ok(true));
}

#[test]
fn listener_holds_its_port_until_it_is_closed() {
    let (mut tcp, options) = (closed(), Options::default());
    let listener = tcp.listen(Scope::Unspec.port(0), 1, options).unwrap();
    let binding = tcp.binding(listener).unwrap();
    assert_eq!(tcp.listen(binding, 1, options), Err(Error::AddressInUse));
    tcp.close_listener(listener);
    assert!(tcp.listen(binding, 1, options).is_ok());
}

#[test]
fn connections_that_no_program_holds_are_listed() {
    let states: Vec<_> = syn_received()
        .connections()
        .map(|(_, info)| info.state)
        .collect();
    assert_eq!(states, [State::SynReceived]);
}

#[test]
fn ephemeral_port_is_never_a_listening_port() {
    let first_port = |tcp: &mut Script| {
        let stream = tcp.try_connect(0, PEER_PORT).unwrap();
        tcp.flow(stream).unwrap().local.port
    };
    // Every script has the same seed, so without a listener it would choose this port again.
    let port = first_port(&mut closed());
    for scope in [Scope::Unspec, Scope::Host(closed().network.path.local)] {
        let mut tcp = closed();
        tcp.listen(scope.port(port), 1, Options::default()).unwrap();
        assert_ne!(first_port(&mut tcp), port);
    }
}

#[test]
fn cookies_are_counted() {
    let mut tcp = with_cookies();
    for port in [1, 2] {
        tcp.receives(syn().port(port));
        tcp.sends(syn_ack().port(port));
    }
    tcp.receives(ack(1).port(1));
    let counters = &tcp.counters;
    assert_eq!((counters.cookies_sent, counters.cookies_accepted), (2, 1));
    assert_eq!(counters.passive_opens, 1);
}

#[test]
fn cookie_is_valid_until_the_end_of_the_next_period_of_64_seconds() {
    let mut tcp = with_cookies();
    tcp.now = Instant::ZERO;
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.waits(128 * SECOND - 1);
    tcp.receives(ack(1));
    tcp.accepts();
}

#[test]
fn cookie_adds_no_option_that_the_syn_lacked() {
    let mut tcp = with_cookies();
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.receives(ack(1));
    tcp.accepts();
    let info = tcp.info();
    assert_eq!(
        (info.mss, info.sack, info.timestamps, info.window_scale),
        (526, false, false, None)
    );
}

#[test]
fn syn_is_dropped_if_no_cookie_can_hold_its_mss_or_the_link_is_busy() {
    // The smallest MSS that a cookie can encode is 64.
    for (mss, room) in [(63, 1), (64, 0)] {
        let mut tcp = with_cookies();
        tcp.network.room = room;
        tcp.receives(syn().mss(mss));
        tcp.holds_nothing();
        let counters = &tcp.counters;
        assert_eq!(
            (counters.cookies_sent, tcp.drops.counter("tcpListenDrops")),
            (0, 1)
        );
    }
}

#[test]
fn a_connection_inherits_the_options_of_the_moment_its_handshake_ends() {
    let no_delay = Options {
        no_delay: true,
        ..Options::default()
    };
    let mut tcp = syn_received();
    let listener = tcp.listener;
    tcp.set_listener_options(listener, no_delay);
    tcp.receives(ack(1));
    tcp.set_listener_options(listener, Options::default());
    tcp.accepts();
    tcp.sets(|options| assert_eq!(*options, no_delay));
}
