//! Checks of TCP's flow control, in both directions. Sequence numbers count from each end's SYN, so
//! the first byte of data is 1.

use ipxstack::wire::tcp::Flags;

use crate::check::script::build::{ack, data, pattern, syn};
use crate::check::script::tcp::Connection;
use crate::check::script::{Check, must, require, should, skip};

/// The most data that a check sends to fill the peer's buffers.
const MAX_FILL: u32 = 16 << 10;

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-window-obeyed",
        rule: must("RFC 9293 §3.8.6", "send no more than our window"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open_with(peer, syn().window(100))?;
            tcp.is_acking = false;
            tcp.write(pattern(300))?;
            tcp.settle()?;
            // The window ends just before seq 101. A segment of one byte may lie beyond it, because
            // that may be a window probe.
            tcp.expect_all("no data beyond seq 101", |it| {
                it.data.len() <= 1 || it.data_end() <= 101
            })
        },
    },
    Check {
        name: "tcp-window-unsigned",
        rule: must("RFC 9293 §3.1", "read the window as unsigned"),
        needs: &["tcp-reset"],
        // A peer that reads 0xffff as signed sees a window of -1, and so sends no echo.
        script: |peer| Connection::open_with(peer, syn().window(0xffff))?.echo("ping"),
    },
    Check {
        name: "tcp-zero-window",
        rule: should("RFC 9293 §3.8.6.1", "wait while our window is 0"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("ping").window(0))?;
            tcp.settle()?;
            tcp.expect_all("at most a probe of one byte", |it| it.data.len() <= 1)
        },
    },
    Check {
        name: "tcp-window-opens",
        rule: must("RFC 9293 §3.8.6", "resume when our window opens"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open_with(peer, syn().window(0))?;
            tcp.write("ping")?;
            tcp.settle()?;
            tcp.send(ack().window(1000))?;
            tcp.expect_echo("ping")
        },
    },
    Check {
        name: "tcp-window-shrinks",
        rule: must("RFC 9293 §3.8.6", "survive a window that shrinks"),
        needs: &["tcp-window-opens"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.withhold_ack_of_echo("ping")?;
            tcp.send(ack().window(0))?;
            tcp.is_acking = true;
            tcp.send(ack().window(1000))?;
            tcp.expect_echo("ping")?;
            tcp.echo("pong")
        },
    },
    Check {
        name: "tcp-own-window-edge",
        rule: should("RFC 9293 §3.8.6", "not shrink its own window"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo(pattern(300))?;
            tcp.echo(pattern(100))?;
            let edges = Vec::from_iter(
                tcp.received
                    .iter()
                    .map(|it| u64::from(it.ack) + u64::from(it.window)),
            );
            require(
                edges.is_sorted(),
                "that ack + win never falls",
                format!("{edges:?}"),
            )
        },
    },
    Check {
        name: "tcp-own-zero-window",
        rule: must("RFC 9293 §3.8.6.1", "answer a probe of its own zero window"),
        needs: &["tcp-window-opens", "tcp-odd-length"],
        script: |peer| {
            let mut tcp = Connection::open_with(peer, syn().window(0))?;
            // Our closed window stops the echo, so the peer's buffers fill.
            while tcp.snd_wnd > 0 {
                if tcp.snd_una + tcp.snd_wnd > MAX_FILL {
                    return skip("the peer's buffers hold more than 16 KiB");
                }
                tcp.write(pattern(tcp.max_data().min(tcp.snd_wnd as usize)))?;
            }
            let next = tcp.snd_una;
            tcp.send(data("?").seq(next))?;
            // The peer's own probes of our window do not count as the answer. Such a probe either
            // has data, or repeats a sequence number that we have already acknowledged: 0, the SYN.
            tcp.expect("an ACK", |it| {
                it.ack >= next && it.data.is_empty() && it.seq != 0 && !it.has(Flags::RST)
            })
            .map(drop)
        },
    },
];
