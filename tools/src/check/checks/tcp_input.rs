//! Checks that test which segments the peer accepts on an established connection, and how it orders
//! their data. Sequence numbers count from each end's SYN, so the first byte of data is 1.
//!
//! The peer is the stack under test, and runs an echo service. A segment that the peer must discard
//! carries "bad!". A correct segment with the same sequence number follows, and the echo shows
//! which of the two the peer took.

use ipxstack::wire::tcp::Flags;

use super::udp::OTHER_SOCKET;
use crate::check::script::build::{
    Alter, Checksum, SegmentBuilder, ack, data, pattern, rst, segment, syn,
};
use crate::check::script::tcp::Connection;
use crate::check::script::{Check, Peer, Step, must, other_node, should};

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-odd-length",
        rule: must("RFC 1791 §5", "checksum an odd number of bytes"),
        needs: &["tcp-reset"],
        script: |peer| expect_accepted(peer, data("hello"), "hello"),
    },
    Check {
        name: "tcp-wrong-checksum",
        rule: must("RFC 9293 §3.1", "discard a packet with a wrong checksum"),
        needs: &["tcp-reset"],
        script: |peer| expect_discarded(peer, data("bad!").checksum(Checksum::Wrong)),
    },
    Check {
        name: "tcp-no-checksum",
        rule: must("RFC 9293 §3.1", "not take a checksum of 0 for \"none\""),
        needs: &["tcp-wrong-checksum"],
        script: |peer| expect_discarded(peer, data("bad!").checksum(Checksum::Zero)),
    },
    Check {
        name: "tcp-source-socket",
        rule: should("RFC 1791 §3", "discard TCP from another socket"),
        needs: &["tcp-reset"],
        script: |peer| {
            expect_discarded(peer, data("bad!").ipx(|it| it.source_socket = OTHER_SOCKET))
        },
    },
    Check {
        name: "tcp-destination-socket",
        rule: must("RFC 1791 §3", "receive TCP only on socket 0x9091"),
        needs: &["tcp-reset"],
        script: |peer| {
            expect_discarded(
                peer,
                data("bad!").ipx(|it| it.destination_socket = OTHER_SOCKET),
            )
        },
    },
    Check {
        name: "tcp-packet-type",
        rule: should("RFC 1791 §3", "accept TCP with any packet type"),
        needs: &["tcp-reset"],
        script: |peer| expect_accepted(peer, data("ping").ipx(|it| it.packet_type = 0), "ping"),
    },
    Check {
        name: "tcp-padded-frame",
        rule: must("RFC 1791 §A.2", "ignore padding after a TCP packet"),
        needs: &["tcp-reset"],
        script: |peer| expect_accepted(peer, data("ping").padding(21), "ping"),
    },
    Check {
        name: "tcp-other-port",
        rule: must("RFC 1791 §6", "match a connection by remote port"),
        needs: &["tcp-reset"],
        script: |peer| expect_discarded(peer, data("bad!").other_port()),
    },
    Check {
        name: "tcp-other-address",
        rule: must("RFC 1791 §6", "match a connection by remote address"),
        needs: &["tcp-reset"],
        script: |peer| {
            peer.skip_unless_on_ethernet()?;
            expect_discarded(
                peer,
                data("bad!").ipx(|it| it.source.node = other_node(it.source.node)),
            )
        },
    },
    Check {
        name: "tcp-data-offset",
        rule: must(
            "RFC 9293 §3.1",
            "discard a segment whose data offset is under 5",
        ),
        needs: &["tcp-reset"],
        script: |peer| {
            // The high four bits of byte 12 count the words of the header, which has at least five.
            expect_discarded(peer, data("bad!").bytes(|it| it[12] = 4 << 4))
        },
    },
    Check {
        name: "tcp-reserved-bits",
        rule: must("RFC 9293 §3.1", "ignore the reserved bits"),
        needs: &["tcp-reset"],
        script: |peer| expect_accepted(peer, data("ping").reserved_bits(0b1110), "ping"),
    },
    Check {
        name: "tcp-no-ack-flag",
        rule: must(
            "RFC 9293 §3.10.7.4",
            "discard a segment without the ACK flag",
        ),
        needs: &["tcp-reset"],
        script: |peer| expect_discarded(peer, segment(Flags::PSH).data("bad!")),
    },
    Check {
        name: "tcp-ack-of-unsent",
        rule: must("RFC 9293 §3.10.7.4", "discard an ACK of unsent data"),
        needs: &["tcp-reset"],
        script: |peer| expect_discarded(peer, data("bad!").ack(5000)),
    },
    Check {
        name: "tcp-old-ack",
        rule: must("RFC 9293 §3.10.7.4", "ignore an old acknowledgment number"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.send(ack().ack(1))?;
            tcp.echo("pong")
        },
    },
    Check {
        name: "tcp-stream",
        rule: must("RFC 9293 §3.8", "carry every byte value, in order"),
        needs: &["tcp-reset"],
        script: |peer| {
            let bytes: Vec<u8> = (0..=255).cycle().take(1500).collect();
            Connection::open(peer)?.echo([bytes, pattern(500)].concat())
        },
    },
    Check {
        name: "tcp-out-of-order",
        rule: must("RFC 9293 §3.10.7.4", "deliver data only in order"),
        needs: &["tcp-odd-length"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("world").seq(6))?;
            tcp.echo("hello")?;
            // Repeat the segment, because the peer is allowed to discard data that is out of order.
            tcp.send(data("world").seq(6))?;
            tcp.expect_echo("world")
        },
    },
    Check {
        name: "tcp-out-of-order-held",
        rule: should("RFC 9293 §3.10.7.4", "queue data that arrives out of order"),
        needs: &["tcp-out-of-order"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("world").seq(6))?;
            tcp.send(data("hello"))?;
            tcp.expect_echo("helloworld")
        },
    },
    Check {
        name: "tcp-duplicate-ack",
        rule: should("RFC 5681 §4.2", "send an ACK for data that is out of order"),
        needs: &["tcp-out-of-order"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("world").seq(6))?;
            tcp.expect_ack(1).map(drop)
        },
    },
    Check {
        name: "tcp-repeated-data",
        rule: must("RFC 9293 §3.10.7.4", "deliver repeated data once"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.send(data("ping").seq(1))?;
            tcp.echo("pong")
        },
    },
    Check {
        name: "tcp-repeated-data-ack",
        rule: must("RFC 9293 §3.5.2", "acknowledge repeated data"),
        needs: &["tcp-repeated-data"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.settle()?;
            tcp.send(data("ping").seq(1))?;
            tcp.expect_ack(5).map(drop)
        },
    },
    Check {
        name: "tcp-overlap",
        rule: must("RFC 9293 §3.10.7.4", "accept partly repeated data"),
        needs: &["tcp-odd-length"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("hello")?;
            tcp.send(data("lloworld").seq(3))?;
            tcp.expect_echo("world")
        },
    },
    Check {
        name: "tcp-beyond-window",
        rule: must("RFC 9293 §3.10.7.4", "discard data beyond its window"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            // The low 16 bits of this sequence number are those that the peer expects, so a peer
            // that compares only 16 bits accepts the segment.
            tcp.send(data("bad!").seq(0x2_0001))?;
            tcp.echo("good")
        },
    },
    Check {
        name: "tcp-beyond-window-ack",
        rule: must("RFC 9293 §3.5.2", "send an ACK for data beyond its window"),
        needs: &["tcp-beyond-window"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(data("bad!").seq(0x2_0001))?;
            tcp.expect_ack(1).map(drop)
        },
    },
    Check {
        name: "tcp-reset-beyond-window",
        rule: must("RFC 9293 §3.5.3", "ignore a RST beyond its window"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(rst().seq(200_000))?;
            tcp.echo("ping")
        },
    },
    Check {
        name: "tcp-keep-alive",
        rule: must("RFC 1122 §4.2.3.6", "answer a keep-alive"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.settle()?;
            // Our next sequence number is 5, and a keep-alive carries one less than that.
            tcp.send(ack().seq(4))?;
            tcp.expect_ack(5).map(drop)
        },
    },
    Check {
        name: "tcp-urgent",
        rule: must("RFC 9293 §3.8.5", "accept urgent data"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.send(segment(Flags::URG | Flags::ACK | Flags::PSH).data("ping"))?;
            // The echo service may not see the urgent byte, so only the ACK is certain.
            tcp.expect_ack(5).map(drop)
        },
    },
    Check {
        name: "tcp-sequence-wrap",
        rule: must("RFC 9293 §3.4", "count sequence numbers modulo 2^32"),
        needs: &["tcp-reset"],
        script: |peer| expect_echo_across(peer, 0),
    },
    Check {
        name: "tcp-sequence-sign",
        rule: must("RFC 9293 §3.4", "count sequence numbers past 2^31"),
        needs: &["tcp-reset"],
        script: |peer| expect_echo_across(peer, 1 << 31),
    },
];

/// Expects that a new connection takes `segment`, and so echoes `echo`.
pub fn expect_accepted(peer: &mut Peer, segment: SegmentBuilder, echo: &str) -> Step {
    let mut tcp = Connection::open(peer)?;
    tcp.send(segment)?;
    tcp.expect_echo(echo)
}

/// Expects that a new connection ignores `segment`, and goes on working.
fn expect_discarded(peer: &mut Peer, segment: SegmentBuilder) -> Step {
    let mut tcp = Connection::open(peer)?;
    tcp.send(segment.seq(1))?;
    tcp.echo("good")
}

/// Expects that a connection works while our sequence numbers pass `boundary`.
fn expect_echo_across(peer: &mut Peer, boundary: u32) -> Step {
    let mut tcp = Connection::new(peer);
    tcp.iss = boundary.wrapping_sub(8);
    tcp.handshake(syn())?;
    tcp.establish()?;
    tcp.echo("before")?;
    tcp.echo("across")?;
    tcp.echo("beyond")
}
