//! Tests of keep-alives, and of the timeouts that end a connection which is stuck.
//!
//! An orphan is a connection that its program has closed, but that has not ended yet.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::scheduling::many_connections;
use super::*;

fn with_keep_alive() -> Script {
    let mut tcp = established();
    tcp.sets(|options| {
        options.keep_alive = Some(KeepAlive {
            idle: Duration::from_secs(60),
            interval: Duration::from_secs(10),
            probes: 2,
        });
    });
    tcp
}

/// Expects TCP to reset the connection after exactly `millis`. Earlier segments are ignored.
#[track_caller]
fn gives_up_after(tcp: &mut Script, millis: u64) {
    tcp.waits(millis - 1);
    tcp.sent();
    tcp.sends_after(1, rst_ack());
    assert_eq!(tcp.state(), State::Closed);
}

#[test]
fn unacknowledged_data_times_out_after_15_minutes() {
    let mut tcp = established().with_flight(1);
    gives_up_after(&mut tcp, 15 * MINUTE - 100);
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(tcp.reads_all(), Err(Error::TimedOut));
}

#[test]
fn user_timeout_counts_from_the_last_progress() {
    let mut tcp = established();
    tcp.sets(|options| options.user_timeout = Some(Duration::from_secs(5)));
    let mut tcp = tcp.with_flight(2);
    tcp.receives(ack(1001));
    gives_up_after(&mut tcp, 5 * SECOND);
}

#[test]
fn time_while_the_node_is_suspended_does_not_count_towards_a_timeout() {
    for is_answered in [true, false] {
        let mut tcp = established().with_flight(1);
        // The clock jumps by an hour without a poll. The timeout is 15 minutes.
        tcp.now += Duration::from_secs(3600);
        tcp.waits(14 * MINUTE);
        assert_eq!(tcp.state(), State::Established);
        tcp.sent();
        if is_answered {
            tcp.receives(ack(1001));
        }
        tcp.waits(2 * MINUTE);
        assert_eq!(tcp.state() == State::Established, is_answered);
    }
}

#[test]
fn unanswered_window_probes_time_out() {
    let mut tcp = closed().connected_to(syn_ack().window(0));
    tcp.writes(1);
    gives_up_after(&mut tcp, 15 * MINUTE);
}

#[test]
fn zero_window_times_out_for_an_orphan_or_with_a_user_timeout() {
    for orphan in [true, false] {
        let mut tcp = closed().connected_to(syn_ack().window(0));
        tcp.writes(1);
        match orphan {
            true => tcp.closes(),
            false => tcp.sets(|options| options.user_timeout = Some(Duration::from_secs(240))),
        }
        // The peer keeps answering. An orphan's timeout is also 240 s.
        for _ in 0..239 {
            tcp.waits(SECOND);
            tcp.sent();
            tcp.receives(ack(1));
        }
        gives_up_after(&mut tcp, SECOND);
    }
}

#[test]
fn orphan_in_fin_wait_2_is_dropped_without_a_reset_after_a_minute() {
    let mut tcp = established();
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(ack(2));
    tcp.waits(MINUTE - 1);
    assert_eq!(tcp.state(), State::FinWait2);
    tcp.waits(1);
    tcp.holds_nothing();
}

#[test]
fn orphan_whose_fin_is_never_acknowledged_is_ended() {
    for state in [State::FinWait1, State::Closing, State::LastAck] {
        let mut tcp = established();
        tcp.receives_batch((state == State::LastAck).then(|| fin(1)));
        tcp.closes();
        tcp.sent();
        tcp.receives_batch((state == State::Closing).then(|| fin(1)));
        assert_eq!(tcp.state(), state);
        gives_up_after(&mut tcp, 4 * MINUTE);
        tcp.holds_nothing();
    }
}

#[test]
fn orphan_past_the_limit_is_reset() {
    let mut tcp = with_limits(|limits| limits.orphans = 0).connected_to(syn_ack());
    tcp.closes();
    tcp.sends(rst_ack());
    tcp.holds_nothing();
}

#[test]
fn keep_alive_is_off_by_default() {
    assert_eq!(established().deadline(), None);
}

#[test]
fn answered_keep_alive_starts_the_wait_again() {
    let mut tcp = with_keep_alive();
    for _ in 0..3 {
        tcp.sends_after(MINUTE, probe(1));
        tcp.sends_after(10 * SECOND, probe(1));
        tcp.receives(ack(1));
    }
}

#[test]
fn unanswered_keep_alives_end_the_connection() {
    let mut tcp = with_keep_alive();
    // 60 s idle, and 10 s for each of the two probes.
    gives_up_after(&mut tcp, 80 * SECOND);
    assert_eq!(
        (tcp.status(), tcp.counters.keep_alives),
        (Err(Error::TimedOut), 2)
    );
}

#[test]
fn user_timeout_replaces_the_count_of_keep_alives() {
    let mut tcp = with_keep_alive();
    tcp.sets(|options| options.user_timeout = Some(Duration::from_secs(120)));
    gives_up_after(&mut tcp, 2 * MINUTE);
}

#[test]
fn deadline_never_stays_in_the_past() {
    // The harness checks the deadline after each poll. Here the clock jumps over every timer, and
    // the keep-alive timer is set to a time in the past.
    let mut tcp = established().with_flight(3);
    tcp.now += Duration::from_secs(600);
    tcp.sends(data(2001..3001));
    tcp.receives(ack(3001));
    tcp.waits(MINUTE);
    let (idle, interval) = (Duration::ZERO, Duration::ZERO);
    tcp.sets(|options| {
        options.keep_alive = Some(KeepAlive {
            idle,
            interval,
            probes: 3,
        })
    });
    tcp.waits(1);
    assert_eq!((tcp.status(), tcp.deadline()), (Err(Error::TimedOut), None));
}

#[test]
fn only_a_change_of_the_user_timeout_restarts_the_wait_for_an_ack() {
    let mut tcp = established().with_flight(1);
    tcp.sets(|options| options.user_timeout = Some(Duration::from_secs(5)));
    tcp.waits(2 * SECOND);
    tcp.sets(|options| options.no_delay = true);
    gives_up_after(&mut tcp, 3 * SECOND);
}

#[test]
fn orphans_are_counted_up_to_their_limit() {
    let (mut tcp, streams) = many_connections(with_limits(|limits| limits.orphans = 2), 3);
    streams.into_iter().for_each(|stream| tcp.close(stream));
    tcp.sends(fin(1).port(1));
    tcp.sends(fin(1).port(2));
    tcp.sends(rst_ack().port(3));
    assert_eq!(tcp.counters.orphan_overflows, 1);
    assert_eq!((tcp.usage().orphans, tcp.unfinished_orphans()), (2, 2));
    tcp.receives(ack(2).port(1));
    assert_eq!((tcp.usage().orphans, tcp.unfinished_orphans()), (2, 1));
}

#[test]
fn idle_peer_is_probed_once_even_if_the_user_timeout_has_passed() {
    let mut tcp = with_keep_alive();
    tcp.sets(|options| options.user_timeout = Some(Duration::from_secs(5)));
    tcp.sends_after(MINUTE, probe(1));
    gives_up_after(&mut tcp, 10 * SECOND);
}

fn syn_retries(count: u8) -> Options {
    Options {
        syn_retries: NonZero::new(count),
        ..Options::default()
    }
}

#[test]
fn syn_retries_shorten_or_lengthen_a_connect() {
    // The RTO doubles from one second, up to a minute.
    for (retries, seconds) in [(1, 3), (3, 15), (10, 363)] {
        let mut tcp = closed();
        tcp.connects_with(syn_retries(retries));
        tcp.waits(seconds * SECOND - 1);
        assert_eq!(tcp.status(), Ok(false));
        tcp.waits(1);
        assert_eq!(tcp.status(), Err(Error::TimedOut));
        assert_eq!(tcp.sent().len(), 1 + usize::from(retries));
    }
}

#[test]
fn syn_retries_can_only_shorten_a_passive_open() {
    // By default, a SYN-ACK is retransmitted five times.
    for (retries, syn_acks) in [(2, 3), (100, 6)] {
        let mut tcp = listening();
        let listener = tcp.listener;
        tcp.set_listener_options(listener, syn_retries(retries));
        tcp.receives(syn());
        tcp.waits(63 * SECOND);
        assert_eq!(tcp.sent().len(), syn_acks);
        tcp.holds_nothing();
    }
}

fn orphan_in_fin_wait_2(seconds: u8) -> Script {
    let mut tcp = established();
    tcp.sets(|options| options.fin_wait_2_seconds = Some(seconds));
    tcp.closes();
    tcp.sends(fin(1));
    tcp.receives(ack(2));
    tcp
}

#[test]
fn orphan_waits_in_fin_wait_2_for_the_chosen_time() {
    for seconds in [5, 120] {
        let mut tcp = orphan_in_fin_wait_2(seconds);
        tcp.waits(u64::from(seconds) * SECOND - 1);
        assert_eq!(tcp.state(), State::FinWait2);
        tcp.waits(1);
        tcp.holds_nothing();
    }
}

#[test]
fn orphan_that_may_not_wait_in_fin_wait_2_is_reset() {
    let mut tcp = orphan_in_fin_wait_2(0);
    tcp.sends_after(1, rst_ack());
    tcp.holds_nothing();
}
