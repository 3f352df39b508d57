//! Checks of how the peer closes a TCP connection. We always close first, because the peer's echo
//! service never does.
//!
//! Sequence numbers count from each end's SYN, so the first byte of data is 1.

use ipxstack::wire::tcp::Flags;

use crate::check::script::build::{ack, data, fin};
use crate::check::script::tcp::Connection;
use crate::check::script::{Check, must, should};

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-fin",
        rule: must("RFC 9293 §3.6", "acknowledge a FIN"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(fin())?;
            tcp.expect_ack(2).map(drop)
        },
    },
    Check {
        name: "tcp-close",
        rule: should("RFC 9293 §3.6", "send its own FIN after ours"),
        needs: &["tcp-fin"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.send(fin())?;
            tcp.expect_fin()
        },
    },
    Check {
        name: "tcp-last-ack",
        rule: must(
            "RFC 9293 §3.10.7.4",
            "delete the connection after the last ACK",
        ),
        needs: &["tcp-close"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(fin())?;
            tcp.expect_fin()?;
            tcp.settle()?;
            // If the connection still existed, this old segment would get an ACK.
            tcp.send(fin().seq(1))?;
            tcp.expect_no("ACK", |it| !it.has(Flags::RST))
        },
    },
    Check {
        name: "tcp-fin-with-data",
        rule: must("RFC 9293 §3.10.7.4", "take data and a FIN together"),
        needs: &["tcp-fin"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(fin().data("ping"))?;
            // The SYN, four bytes of data and the FIN each take one sequence number.
            tcp.expect_ack(6).map(drop)
        },
    },
    Check {
        name: "tcp-half-close",
        rule: must("RFC 9293 §3.6", "keep sending after our FIN"),
        needs: &["tcp-fin", "tcp-window-opens"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("ping").window(0))?;
            tcp.expect_ack(5)?;
            // An echo service may stop at our FIN, so let it write the echo first. Our zero window
            // keeps the echo in the peer's send buffer until after our FIN.
            tcp.settle()?;
            tcp.send(fin())?;
            tcp.expect_ack(6)?;
            tcp.send(ack().window(1000))?;
            tcp.expect_echo("ping")
        },
    },
    Check {
        name: "tcp-early-fin",
        rule: must("RFC 9293 §3.10.7.4", "not process a FIN that arrives early"),
        needs: &["tcp-fin"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            // This FIN belongs after four bytes that have not been sent yet.
            tcp.send(fin().seq(5))?;
            tcp.expect_no("FIN, RST or ack above 1", |it| {
                it.has(Flags::FIN) || !it.acks(1)
            })?;
            tcp.send(data("ping"))?;
            tcp.expect_echo("ping")
        },
    },
    Check {
        name: "tcp-repeated-fin",
        rule: must("RFC 9293 §3.10.7.4", "count a repeated FIN once"),
        needs: &["tcp-fin"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            // Leave the peer's FIN unacknowledged, so that the peer keeps the connection.
            tcp.is_acking = false;
            tcp.send(fin())?;
            tcp.expect_ack(2)?;
            tcp.settle()?;
            tcp.send(fin().seq(1))?;
            tcp.expect_ack(2).map(drop)
        },
    },
];
