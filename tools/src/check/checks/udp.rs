//! Checks of UDP on IPX: which datagrams the peer accepts, and which it discards. To show that the
//! peer has discarded a datagram, a check sends "good" after it. The echo of "good" must then be
//! the first to arrive.

use ipxstack::wire::ipx;
use ipxstack::wire::udp::HEADER_LEN;

use crate::check::script::build::{Alter, Checksum, datagram, pattern};
use crate::check::script::udp::{Socket, compare_large_echo};
use crate::check::script::{Check, fail, must, other_node, require, should, skip};

/// An IPX socket number (IPX's equivalent of a port) that RFC 1791 does not use, and that the peer
/// is unlikely to have open.
pub const OTHER_SOCKET: u16 = 0x7ffe;

pub const CHECKS: &[Check] = &[
    Check {
        name: "udp-odd-length",
        rule: must("RFC 1791 §5", "checksum an odd number of bytes"),
        needs: &["udp-second-client"],
        script: |peer| Socket::open(peer).echo("hello").map(drop),
    },
    Check {
        name: "udp-wrong-checksum",
        rule: must(
            "RFC 1122 §4.1.3.4",
            "discard a packet with a wrong checksum",
        ),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("bad!").checksum(Checksum::Wrong))?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "udp-no-checksum",
        rule: should("RFC 1122 §4.1.3.4", "accept a datagram without a checksum"),
        needs: &["answers"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("ping").checksum(Checksum::Zero))?;
            udp.expect_echo("ping").map(drop)
        },
    },
    Check {
        name: "udp-makes-checksum",
        rule: should("RFC 1122 §4.1.3.4", "send a checksum"),
        needs: &["udp-second-client"],
        script: |peer| {
            let echo = Socket::open(peer).echo("ping")?.udp();
            require(echo.is_some_and(|it| it.checksum != 0), "a checksum", "0")
        },
    },
    Check {
        name: "udp-checksum-ffff",
        rule: must("RFC 1122 §4.1.3.4", "send a checksum of 0 as 0xffff"),
        needs: &["udp-makes-checksum"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            // Take the checksum of a datagram whose data is two zero bytes. A datagram with that
            // checksum as its data has a checksum of zero. The echo's checksum is zero too, because
            // swapping addresses and ports does not change a sum.
            let data = udp.checksum_of(&[0, 0]);
            let echo = udp.echo(data)?.udp();
            require(echo.is_some_and(|it| it.checksum != 0), "0xffff", "0")
        },
    },
    Check {
        name: "udp-source-socket",
        rule: should("RFC 1791 §2", "discard UDP from another socket"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("bad!").ipx(|it| it.source_socket = OTHER_SOCKET))?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "udp-destination-socket",
        rule: must("RFC 1791 §2", "receive UDP only on socket 0x9092"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("bad!").ipx(|it| it.destination_socket = OTHER_SOCKET))?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "udp-packet-type",
        rule: should("RFC 1791 §2", "accept UDP with any packet type"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("ping").ipx(|it| it.packet_type = 0))?;
            udp.expect_echo("ping").map(drop)
        },
    },
    Check {
        name: "udp-padded-frame",
        rule: must("RFC 1791 §B.1", "ignore padding after a UDP packet"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("ping").padding(21))?;
            udp.expect_echo("ping").map(drop)
        },
    },
    Check {
        name: "udp-short-length",
        rule: must("RFC 1791 §B.3", "take UDP's length from the UDP header"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let unchecked = datagram("ping").checksum(Checksum::Zero);
            udp.send(unchecked.bytes(|it| it.extend(b"extra")))?;
            // The peer may either echo only "ping", or discard the datagram.
            match udp.receive(udp.peer.quiet_time())?.and_then(|it| it.udp()) {
                Some(echo) => require(echo.data == b"ping", "the echo \"ping\"", "other data"),
                None => Ok(()),
            }
        },
    },
    Check {
        name: "udp-long-length",
        rule: must("RFC 1791 §B.1", "discard a truncated datagram"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let unchecked = datagram(pattern(100)).checksum(Checksum::Zero);
            udp.send(unchecked.bytes(|it| it.truncate(HEADER_LEN + 50)))?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "udp-minimum-mtu",
        rule: must("RFC 1791 §4", "accept a packet of 576 bytes"),
        needs: &["udp-second-client"],
        script: |peer| {
            let data = pattern(ipx::MIN_MTU - ipx::HEADER_LEN - HEADER_LEN);
            match Socket::open(peer)
                .try_large_echo(&data)?
                .echo
                .and_then(|it| it.udp())
            {
                Some(echo) => compare_large_echo(&data, &echo.data),
                None => fail("the echo of 538 bytes", "none"),
            }
        },
    },
    Check {
        name: "udp-closed-port",
        rule: must("RFC 1791 §6", "not echo a datagram for another port"),
        needs: &["udp-second-client"],
        script: |peer| {
            let (port, mut udp) = (peer.closed_port(), Socket::open(peer));
            udp.send(datagram("bad!").port(port))?;
            match udp.receive(udp.peer.quiet_time())?.and_then(|it| it.udp()) {
                Some(answer) if answer.source_port == port => {
                    skip(format!("the peer serves port {port} too"))
                }
                Some(_) => fail("no answer", "one from another port"),
                None => Ok(()),
            }
        },
    },
    Check {
        name: "ipx-other-node",
        rule: should("RFC 1791 §6", "ignore a packet for another node"),
        needs: &["udp-second-client"],
        script: |peer| {
            peer.skip_unless_on_ethernet()?;
            let mut udp = Socket::open(peer);
            udp.send(
                datagram("bad!").ipx(|it| it.destination.node = other_node(it.destination.node)),
            )?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "ipx-hops",
        rule: must("RFC 1791 §3", "accept a packet that has crossed routers"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(datagram("ping").ipx(|it| it.hops = 3))?;
            udp.expect_echo("ping").map(drop)
        },
    },
    Check {
        name: "ipx-truncated",
        rule: must("RFC 1791 §B.1", "discard a truncated IPX packet"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            udp.send(
                datagram(pattern(100))
                    .checksum(Checksum::Zero)
                    .truncated(50),
            )?;
            udp.echo("good").map(drop)
        },
    },
];
