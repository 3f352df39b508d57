//! The first checks of `ipx check`. Every other check needs at least one of them, directly or
//! indirectly.

use std::time::Duration;

use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::ipx;
use ipxstack::wire::tcp::Flags;

use super::udp::OTHER_SOCKET;
use crate::check::script::build::{Alter, Alterations, Checksum, data, datagram, rst};
use crate::check::script::packet::Packet;
use crate::check::script::segment::Segment;
use crate::check::script::tcp::Connection;
use crate::check::script::udp::Socket;
use crate::check::script::{Check, Peer, Step, fail, must};

/// The name of the check that fails only if the peer answers none of our packets.
pub const ANSWERS: &str = "answers";

/// The checks that show whether the peer has crashed, provided that they passed earlier. After a
/// check fails, those of them that it depends on are repeated. The rest are repeated only if one of
/// those now fails.
pub const LIVENESS_CHECKS: [&str; 3] = ["udp-echo", "tcp-handshake", "tcp-echo"];

pub const CHECKS: &[Check] = &[
    Check {
        name: "answers",
        rule: must("RFC 1791 §1", "answer a SYN, a datagram or Novell's echo"),
        needs: &[],
        script: |peer| {
            let (node, port) = (peer.route.source.node, peer.next_port());
            for _ in 0..4 {
                let sent = peer.now();
                send_probes(peer, port)?;
                // An answer is any TCP or UDP packet, or any packet to our node address. Any other
                // packet, such as a broadcast routing update, does not show that the peer has
                // received our packets.
                let is_answer = |it: Packet| {
                    (it.protocol().is_some() || it.header.destination.node == node).then_some(())
                };
                if peer.wait_for(Duration::from_secs(1), is_answer)?.is_some() {
                    peer.sample_round_trip(sent);
                    // Moving to another port ends the connection that our SYN has begun, because
                    // `Peer::receive` answers a segment for an earlier port with a reset.
                    peer.next_port();
                    return peer.pause(peer.quiet_time());
                }
            }
            fail("any answer", "none within 4 s")
        },
    },
    Check {
        name: "udp-echo",
        rule: must("RFC 1791 §2", "echo a UDP datagram"),
        needs: &["answers"],
        script: |peer| Socket::open(peer).echo("ping").map(drop),
    },
    Check {
        name: "udp-second-client",
        rule: must("RFC 1791 §6", "answer each client at its own port"),
        needs: &["udp-echo"],
        script: |peer| {
            Socket::open(peer).echo("client 1")?;
            Socket::open(peer).echo("client 2").map(drop)
        },
    },
    Check {
        name: "tcp-handshake",
        rule: must("RFC 1791 §3", "answer a SYN with SYN ACK"),
        needs: &["answers"],
        script: |peer| Connection::open(peer).map(drop),
    },
    Check {
        name: "tcp-echo",
        rule: must("RFC 9293 §3.8", "acknowledge data, and echo it"),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.echo("pong")
        },
    },
    Check {
        name: "tcp-reset",
        rule: must("RFC 9293 §3.5.3", "end a connection when a RST arrives"),
        needs: &["tcp-echo"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            tcp.echo("ping")?;
            tcp.send(rst())?;
            tcp.send(data("late"))?;
            // The echo of "ping" had the relative sequence numbers 1 to 4, so an echo of "late"
            // would start at 5.
            tcp.expect_no("echo", |it| it.carries(5) && !it.has(Flags::RST))
        },
    },
];

/// Sends a SYN, two UDP datagrams and a Novell echo request (IPX's ping). The second datagram and
/// the echo request have no checksum, so that even a peer whose checksums are wrong can answer.
fn send_probes(peer: &mut Peer, port: u16) -> Step {
    let request = Echo {
        is_reply: false,
        id: 1,
        data: b"ping",
    };
    let syn = Segment {
        source_port: port,
        destination_port: peer.echo_port,
        flags: Flags::SYN,
        window: 1000,
        ..Segment::default()
    };
    peer.send_segment(&syn, Alterations::default())?;
    let mut udp = Socket { peer, port };
    udp.send(datagram("ping"))?;
    udp.send(datagram("ping").checksum(Checksum::Zero))?;
    let header = ipx::Header {
        source_socket: OTHER_SOCKET,
        ..peer.header(echo::SOCKET)
    };
    peer.send(&header, &request.emit())
}
