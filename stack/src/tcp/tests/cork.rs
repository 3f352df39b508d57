//! Tests of `TCP_CORK`.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::*;

fn corked() -> Script {
    let mut tcp = established();
    tcp.sets(|options| options.cork = true);
    tcp
}

#[test]
fn only_full_segments_are_sent_until_the_cork_is_cleared() {
    let mut tcp = corked();
    tcp.sets(|options| options.no_delay = true);
    tcp.writes(600);
    tcp.sends_nothing();
    tcp.writes(600);
    tcp.sends(data(1..1001));
    tcp.receives(ack(1001));
    tcp.sends_nothing();
    tcp.sets(|options| options.cork = false);
    tcp.sends(data(1001..1201));
}

#[test]
fn small_segment_waits_200_ms_from_its_first_byte() {
    let mut tcp = corked();
    // The wait is not the peer's fault, so it does not count towards `TCP_USER_TIMEOUT`.
    tcp.sets(|options| options.user_timeout = Some(Duration::from_millis(100)));
    for start in [1, 21] {
        tcp.writes(10);
        tcp.waits(150);
        tcp.writes(10);
        tcp.sends_after(50, data(start..start + 20));
        tcp.receives(ack(start + 20));
    }
}

#[test]
fn fin_releases_the_data() {
    let mut tcp = corked();
    tcp.writes(10);
    tcp.closes();
    tcp.sends(data(1..11).with(Flags::FIN));
}

#[test]
fn push_releases_written_and_upcoming_data_but_no_more() {
    let mut tcp = corked();
    let stream = tcp.stream;
    tcp.writes(10);
    // Exempts from the cork the 10 bytes written so far, and the next 1,500.
    tcp.push(stream, 1500);
    tcp.sends(data(1..11));
    tcp.receives(ack(11));
    tcp.writes(1500);
    tcp.sends_data(11..1511);
    tcp.receives(ack(1511));
    tcp.writes(10);
    tcp.sends_after(200, data(1511..1521));
}

#[test]
fn full_buffer_releases_the_data() {
    let mut tcp = corked();
    tcp.sets(|options| options.send_buffer = Some(2500));
    assert_eq!(tcp.try_write(10_000), Ok(2500));
    tcp.sends_data(1..2501);
}

#[test]
fn released_data_does_not_wait_for_the_ack_of_a_small_segment() {
    let mut tcp = established();
    let stream = tcp.stream;
    tcp.writes(10);
    tcp.sends(data(1..11));
    tcp.writes(10);
    tcp.sends_nothing();
    tcp.push(stream, 0);
    tcp.sends(data(11..21));
}
