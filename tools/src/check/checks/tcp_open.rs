//! Checks of how the peer opens a TCP connection, and answers segments that belong to no
//! connection. Sequence numbers count from each end's SYN, so the first byte of data is 1. Several
//! checks acknowledge 5000, an arbitrary wrong number. A reset that answers such an ACK must have
//! 5000 as its sequence number.

use std::time::Duration;

use ipxstack::address::Node;
use ipxstack::wire::tcp::Flags;

use crate::check::script::build::{Alter, ack, data, rst, segment, syn};
use crate::check::script::segment::Segment;
use crate::check::script::tcp::Connection;
use crate::check::script::{Check, fail, must, should, skip};

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-closed-port",
        rule: must(
            "RFC 9293 §3.10.7.1",
            "answer a SYN for a closed port with RST",
        ),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.peer_port = tcp.peer.closed_port();
            tcp.send(syn())?;
            let is_right = |it: &Segment| it.has(Flags::RST | Flags::ACK) && it.ack == 1;
            match tcp
                .expect("RST ACK with ack 1", |it| {
                    is_right(it) || it.has(Flags::SYN)
                })?
                .has(Flags::SYN)
            {
                true => skip(format!("the peer listens on port {} too", tcp.peer_port)),
                false => Ok(()),
            }
        },
    },
    Check {
        name: "tcp-closed-port-ack",
        rule: must(
            "RFC 9293 §3.10.7.1",
            "answer an ACK for a closed port with RST",
        ),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.peer_port = tcp.peer.closed_port();
            tcp.send(ack().ack(5000))?;
            tcp.expect_rst(5000)
        },
    },
    Check {
        name: "tcp-reset-unanswered",
        rule: must("RFC 9293 §3.10.7.1", "never answer a RST"),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.send(rst())?;
            tcp.peer_port = tcp.peer.closed_port();
            tcp.send(segment(Flags::RST | Flags::ACK).ack(5000))?;
            tcp.expect_no("answer", |_| true)
        },
    },
    Check {
        name: "tcp-listen-ack",
        rule: should(
            "RFC 9293 §3.10.7.2",
            "answer an ACK for a listening port with RST",
        ),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.send(ack().ack(5000))?;
            tcp.expect_rst(5000)
        },
    },
    Check {
        name: "tcp-listen-no-syn",
        rule: must("RFC 9293 §3.10.7.2", "open a connection only for a SYN"),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.send(segment(Flags::FIN))?;
            tcp.expect_no("SYN", |it| it.has(Flags::SYN))
        },
    },
    Check {
        name: "tcp-broadcast-syn",
        rule: must("RFC 9293 §3.9.2.3", "discard a broadcast SYN"),
        needs: &["tcp-handshake"],
        script: |peer| {
            peer.skip_unless_on_ethernet()?;
            let mut tcp = Connection::new(peer);
            tcp.send(syn().ipx(|it| it.destination.node = Node::BROADCAST))?;
            tcp.expect_no("answer", |_| true)
        },
    },
    Check {
        name: "tcp-handshake-wrong-ack",
        rule: must("RFC 9293 §3.5.2", "answer a wrong ACK of its SYN with RST"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.handshake(syn())?;
            tcp.send(ack().ack(5000))?;
            tcp.expect_rst(5000)
        },
    },
    Check {
        // This is only a "should" because SYN cookies leave no state for a RST to end.
        name: "tcp-handshake-reset",
        rule: should("RFC 9293 §3.5.3", "end a handshake when a RST arrives"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.handshake(syn())?;
            tcp.send(rst())?;
            tcp.send(data("late"))?;
            tcp.expect_no("echo", |it| it.carries(1) && !it.has(Flags::RST))
        },
    },
    Check {
        name: "tcp-lost-syn-ack",
        rule: must("RFC 9293 §3.8.1", "repeat a lost SYN ACK"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.handshake(syn())?;
            tcp.send(syn())?;
            tcp.expect_later("SYN ACK again", |it| it.has(Flags::SYN) && it.acks(1))?;
            tcp.establish()?;
            tcp.echo("ping")
        },
    },
    Check {
        name: "tcp-lost-handshake-ack",
        rule: must("RFC 9293 §3.10.7.4", "let data complete the handshake"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::new(peer);
            tcp.handshake(syn())?;
            tcp.send(data("ping"))?;
            tcp.expect_ack(5).map(drop)
        },
    },
    Check {
        name: "tcp-syn-data",
        rule: must("RFC 9293 §3.5", "deliver the data of a SYN once"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open_with(peer, syn().data("ping"))?;
            // The peer may have kept the data or not, so send whatever it has not acknowledged.
            if tcp.snd_una < 5 {
                tcp.send(data(&"ping"[tcp.snd_una as usize - 1..]))?;
            }
            tcp.expect_echo("ping")?;
            tcp.echo("pong")
        },
    },
    Check {
        name: "tcp-initial-sequence",
        rule: must("RFC 9293 §3.4.1", "vary its initial sequence number"),
        needs: &["tcp-reset"],
        script: |peer| {
            let first = Connection::open(peer)?.syn_ack().initial_seqs.sender;
            // The clock from which the peer derives the number may tick only twice a second.
            for _ in 0..4 {
                if Connection::open(peer)?.syn_ack().initial_seqs.sender != first {
                    return Ok(());
                }
                peer.pause(Duration::from_millis(350))?;
            }
            fail("different numbers", format!("{first} five times"))
        },
    },
    Check {
        name: "tcp-second-connection",
        rule: must(
            "RFC 1791 §6",
            "keep a connection when a second client calls",
        ),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            // The peer may accept, refuse or ignore this second SYN.
            tcp.send(syn().other_port())?;
            tcp.echo("pong")
        },
    },
    Check {
        // "Half-open" is RFC 9293's term for a connection that one end has lost, as in a restart.
        name: "tcp-half-open",
        rule: should("RFC 9293 §3.5.1", "answer a SYN on an open connection"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.settle()?;
            // A client that has restarted sends a SYN like this one, with the same ports and a new
            // sequence number. The peer's ACK makes that client reset the old connection.
            tcp.send(syn().seq(200_000))?;
            tcp.expect_ack(5).map(drop)
        },
    },
];
