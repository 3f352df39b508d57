//! Checks of TCP's window scaling, SACK and timestamps. A peer need not implement them, but must
//! get them right if it does.
//!
//! Sequence numbers count from each end's SYN, so the first byte of data is 1.

use ipxstack::wire::tcp::Flags;

use crate::check::script::build::{SegmentBuilder, ack, data, pattern, syn};
use crate::check::script::segment::option::{SACK, SACK_PERMITTED, TIMESTAMPS, WINDOW_SCALE};
use crate::check::script::tcp::Connection;
use crate::check::script::{Check, Peer, Step, must, require, should, skip};

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-options-unasked",
        rule: must("RFC 7323 §1.3", "use only the extensions that we offer"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.expect_all("no window scale or timestamps", |it| {
                it.option(WINDOW_SCALE).or(it.option(TIMESTAMPS)).is_none()
            })
        },
    },
    Check {
        name: "tcp-window-scale",
        rule: must("RFC 7323 §2.3", "apply our window scale"),
        needs: &["tcp-window-opens"],
        script: |peer| {
            let mut tcp = negotiate(peer, syn().window_scale(7).window(256), WINDOW_SCALE)?;
            tcp.send(ack().window(0))?;
            tcp.write(pattern(300))?;
            tcp.settle()?;
            tcp.is_acking = false;
            // With our scale of 7, a window field of 2 means 256 bytes.
            tcp.send(ack().window(2))?;
            tcp.expect_later("more than 2 bytes, since the window is 256", |it| {
                it.data_end() > 3
            })?;
            tcp.settle()?;
            // A segment of one byte may be a window probe, which is allowed beyond the window.
            tcp.expect_all("no data beyond seq 257", |it| {
                it.data.len() <= 1 || it.data_end() <= 257
            })
        },
    },
    Check {
        name: "tcp-sack-unasked",
        rule: must("RFC 2018 §4", "send SACK only if we permit it"),
        needs: &["tcp-out-of-order"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("world").seq(6))?;
            tcp.expect_no("SACK option", |it| it.option(SACK).is_some())
        },
    },
    Check {
        name: "tcp-sack",
        rule: must("RFC 2018 §4", "report the latest block first in SACK"),
        needs: &["tcp-out-of-order"],
        script: |peer| {
            let mut tcp = negotiate(peer, syn().sack_permitted(), SACK_PERMITTED)?;
            tcp.send(data("world").seq(6))?;
            if tcp
                .wait_for(tcp.peer.answer_timeout() / 2, |it| !it.sack().is_empty())?
                .is_none()
            {
                return skip("the peer permits SACK, but sends none");
            }
            tcp.expect_all("SACK (6, 11)", |it| {
                it.sack().iter().all(|&block| block == (6, 11))
            })?;
            tcp.send(data("again").seq(16))?;
            // The peer may be able to store only one block of out-of-order data, so it need not
            // report this second block. If it does, that block must come first.
            let answer = tcp.expect("an ACK", |it| it.acks(1))?;
            let blocks = answer.sack();
            let is_right = !blocks.contains(&(16, 21)) || blocks[0] == (16, 21);
            require(is_right, "SACK (16, 21) first", format!("{blocks:?}"))
        },
    },
    Check {
        name: "tcp-timestamps",
        rule: must("RFC 7323 §3.2", "put timestamps in every segment"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = negotiate(peer, syn().timestamp(1000), TIMESTAMPS)?;
            tcp.echo("ping")?;
            tcp.expect_all("timestamps", |it| it.timestamps().is_some())
        },
    },
    Check {
        name: "tcp-timestamps-echo",
        rule: must("RFC 7323 §4.3", "echo our latest timestamp"),
        needs: &["tcp-timestamps"],
        script: |peer| {
            let mut tcp = negotiate(peer, syn().timestamp(1000), TIMESTAMPS)?;
            tcp.send(data("ping").timestamp(1005))?;
            tcp.expect_ack(5)?;
            tcp.expect_all("TSecr 1000 in the SYN ACK, and 1005 with ack 5", |it| {
                it.timestamps()
                    .is_none_or(|(_, echo)| echo == if it.ack == 5 { 1005 } else { 1000 })
            })
        },
    },
    Check {
        name: "tcp-timestamps-mss",
        rule: must("RFC 9293 §3.7.1", "count options against our MSS"),
        needs: &["tcp-timestamps", "tcp-mss-obeyed"],
        script: |peer| {
            let mut tcp = negotiate(peer, syn().mss(128).timestamp(1000), TIMESTAMPS)?;
            tcp.echo(pattern(400))?;
            tcp.expect_segments_within(128)
        },
    },
    Check {
        name: "tcp-paws",
        rule: should("RFC 7323 §5.3", "answer a segment that PAWS rejects"),
        needs: &["tcp-timestamps"],
        script: |peer| {
            let mut tcp = negotiate(peer, syn().timestamp(100_000), TIMESTAMPS)?;
            // PAWS (protection against wrapped sequence numbers) rejects a segment whose timestamp
            // is older than the last. An ack of 1 shows that the peer did so.
            tcp.send(data("bad!").seq(1).timestamp(1000))?;
            match tcp
                .expect("an ACK", |it| it.has(Flags::ACK) && !it.has(Flags::RST))?
                .ack
            {
                1 => Ok(()),
                _ => skip("the peer does not use PAWS"),
            }
        },
    },
];

/// Opens a connection with `syn`, and skips the check unless the peer answers with the option
/// `kind`.
fn negotiate(peer: &mut Peer, syn: SegmentBuilder, kind: u8) -> Step<Connection<'_>> {
    let tcp = Connection::open_with(peer, syn)?;
    match tcp.syn_ack().option(kind) {
        Some(_) => Ok(tcp),
        None => skip("the peer does not have this option"),
    }
}
