//! The checks that wait for the peer's TCP timers. They take most of the time of `ipx check`.
//! Each connects to the peer's echo service, and *the echo* is the data that the service returns.
//! Sequence numbers count from each end's SYN, so the first byte of data is 1.

use std::time::Duration;

use ipxstack::wire::tcp::Flags;

use crate::check::script::build::{ack, data, fin, syn};
use crate::check::script::tcp::Connection;
use crate::check::script::{Check, fail, must, skip};

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-ack-delay",
        rule: must("RFC 9293 §3.8.6.3", "acknowledge within 0.5 s"),
        needs: &["tcp-reset"],
        script: |peer| {
            // With our window closed, the peer cannot send the echo, which would carry the ACK.
            let mut tcp = Connection::open_with(peer, syn().window(0))?;
            let limit = Duration::from_millis(500) + 2 * tcp.peer.round_trip();
            tcp.send(data("ping"))?;
            tcp.expect_within(limit, "ACK with ack 5", |it| it.acks(5))
                .map(drop)
        },
    },
    Check {
        name: "tcp-retransmit",
        rule: must("RFC 9293 §3.8.1", "retransmit data"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.withhold_ack_of_echo("ping")?;
            tcp.expect_later("the echo again", |it| {
                it.carries(1) && b"ping".starts_with(&it.data)
            })
            .map(drop)
        },
    },
    Check {
        name: "tcp-partial-ack",
        rule: must(
            "RFC 9293 §3.10.7.4",
            "retransmit the rest after a partial ACK",
        ),
        needs: &["tcp-retransmit"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            if tcp.withhold_ack_of_echo("ping")?.data.len() < 2 {
                return skip("the peer echoes one byte at a time");
            }
            tcp.send(ack().ack(2))?;
            tcp.expect_later("the second byte again", |it| it.carries(2))
                .map(drop)
        },
    },
    Check {
        name: "tcp-back-off",
        rule: must("RFC 9293 §3.8.2", "back off its retransmissions"),
        needs: &["tcp-retransmit"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.withhold_ack_of_echo("ping")?;
            let (start, mut intervals) = (tcp.peer.now(), Vec::new());
            // Stop as soon as the intervals have grown. Otherwise give up after 12 intervals, or
            // after 10 s if at least 3 have been measured.
            while intervals.len() < 12
                && (intervals.len() < 3 || tcp.peer.now() - start < Duration::from_secs(10))
            {
                let (sent, last) = (
                    tcp.peer.now(),
                    intervals.last().copied().unwrap_or_default(),
                );
                let timeout = tcp.peer.timer_timeout().max(3 * last);
                tcp.expect_within(timeout, "the echo again", |it| it.carries(1))?;
                intervals.push(tcp.peer.now() - sent);
                if has_backed_off(&intervals) {
                    return Ok(());
                }
            }
            fail("intervals that double", format!("{intervals:.2?}"))
        },
    },
    Check {
        name: "tcp-fin-retransmit",
        rule: must("RFC 9293 §3.6", "retransmit its FIN"),
        needs: &["tcp-close", "tcp-retransmit"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.is_acking = false;
            tcp.send(fin())?;
            tcp.expect_fin()?;
            tcp.expect_later("FIN again", |it| it.has(Flags::FIN) && it.seq == 1)
                .map(drop)
        },
    },
    Check {
        name: "tcp-zero-window-probe",
        rule: must("RFC 9293 §3.8.6.1", "probe a zero window"),
        needs: &["tcp-window-opens"],
        script: |peer| {
            let mut tcp = Connection::open_with(peer, syn().window(0))?;
            tcp.write("ping")?;
            // A probe has new data, or else sequence number 0, which the peer's SYN has already
            // used. Both forms are valid, since both make a receiver answer.
            tcp.expect_later("a probe", |it| it.carries(1) || it.seq == 0)
                .map(drop)
        },
    },
];

/// Whether the last of the intervals between transmissions is clearly longer than an earlier one.
fn has_backed_off(intervals: &[Duration]) -> bool {
    // The peer's timer may count ticks of up to 0.5 s. It starts between two ticks, so the first
    // interval may be much shorter than the peer's retransmission timeout. The first interval is
    // therefore used only if it is long. The factor of 1.6 allows for such errors in an interval
    // that should have doubled.
    let is_reliable =
        |&(index, interval): &(usize, &Duration)| index > 0 || interval.as_millis() >= 900;
    let reliable = intervals.iter().enumerate().filter(is_reliable);
    let shortest = reliable.map(|(_, interval)| interval).min();
    (shortest.zip(intervals.last())).is_some_and(|(shortest, last)| *last > shortest.mul_f32(1.6))
}
