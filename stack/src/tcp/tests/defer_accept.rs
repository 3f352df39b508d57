//! Tests of `TCP_DEFER_ACCEPT`.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

/// Sets the option to 30 seconds, and completes a handshake.
fn deferring(mut tcp: Script) -> Script {
    let options = Options {
        defer_accept_seconds: NonZero::new(30),
        ..Options::default()
    };
    let listener = tcp.listener;
    tcp.set_listener_options(listener, options);
    tcp.receives(syn().mss(1000));
    tcp.sends(syn_ack());
    tcp.receives(ack(1));
    tcp
}

#[test]
fn first_data_or_a_fin_ends_the_wait() {
    for (segment, read) in [(data(1..2), 1), (fin(1), 0)] {
        let mut tcp = deferring(listening());
        tcp.waits(10 * SECOND);
        assert_eq!(tcp.events(), []);
        tcp.receives(segment);
        tcp.sends(ack(2));
        assert_eq!(tcp.events(), [Event::Listener(tcp.listener)]);
        tcp.accepts();
        assert_eq!(tcp.reads_all(), Ok(read));
        tcp.waits(60 * MINUTE);
        assert_eq!(tcp.status(), Ok(true));
    }
}

#[test]
fn silent_client_is_accepted_after_the_timeout() {
    let mut tcp = deferring(listening());
    tcp.waits(30 * SECOND - 1);
    // A zero window does not restart this timer.
    tcp.receives(ack(1).window(0));
    assert_eq!(tcp.events(), []);
    tcp.waits(1);
    assert_eq!(tcp.events(), [Event::Listener(tcp.listener)]);
    tcp.accepts();
    tcp.waits(60 * MINUTE);
    tcp.sends_nothing();
    assert_eq!(tcp.status(), Ok(true));
}

#[test]
fn connection_that_is_reset_meanwhile_is_never_accepted() {
    let mut tcp = deferring(listening());
    tcp.receives(rst());
    assert_eq!(tcp.events(), []);
    tcp.holds_nothing();
}

#[test]
fn silent_client_is_reset_if_the_accept_queue_is_full_at_the_timeout() {
    let mut tcp = deferring(closed().listens(1));
    // A second client sends data, and so fills the backlog of 1.
    tcp.receives(syn().port(5001));
    tcp.sends(syn_ack().port(5001));
    tcp.receives(data(1..2).port(5001));
    tcp.sends(ack(2).port(5001));
    tcp.sends_after(30 * SECOND, rst_ack().port(PEER_PORT));
    assert_eq!(tcp.usage().connections, 1);
}

#[test]
fn connection_from_a_syn_cookie_is_not_deferred() {
    // With no room for connections in SYN-RECEIVED, every SYN gets a cookie.
    let mut tcp = deferring(with_limits(|limits| limits.half_open = 0).listens(8));
    assert_eq!(tcp.usage().half_open, 0);
    tcp.accepts();
}
