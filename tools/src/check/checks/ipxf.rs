//! Checks of IPXF, RFC 1791's fragmentation layer: how the peer reassembles datagrams, and which
//! fragments it sends.
//!
//! Most datagrams here have 300 bytes of data, so that a peer with little memory has room for them.
//! Every check but the last two completes each datagram that it starts, because such a peer may
//! have only one buffer.
//!
//! The `rule` texts use RFC 1791's names for header fields. `Src Skt` and `Dest Skt` are the
//! datagram's IPX socket numbers, and `DG Len` is its length before fragmentation. Socket 0x9092 is
//! UDP's. The *identification* is the number that all fragments of one datagram share. The ranges
//! in `whole.part(..)` count the 8-byte UDP header too, so a datagram with 300 bytes of data ends
//! at 308.

use ipxstack::wire::{Protocol, ipx, ipxf, udp};

use super::udp::OTHER_SOCKET;
use crate::check::script::build::{Alter, Checksum, datagram, pattern};
use crate::check::script::packet::Packet;
use crate::check::script::udp::{LargeEcho, Socket, compare_large_echo};
use crate::check::script::{Check, Peer, Step, fail, must, require, should, skip};

pub const CHECKS: &[Check] = &[
    Check {
        name: "ipxf-in-order",
        rule: must("RFC 1791 §4", "reassemble fragments"),
        needs: &["udp-second-client"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            udp.send_fragments([whole.part(..160), whole.part(160..)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-octet-offsets",
        rule: must("RFC 1791 §4", "accept offsets that are not multiples of 8"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            udp.send_fragments([whole.part(..101), whole.part(101..203), whole.part(203..)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-any-order",
        rule: must("RFC 1791 §4", "reassemble fragments in any order"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            udp.send_fragments([whole.part(200..), whole.part(..96), whole.part(96..200)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-duplicate",
        rule: must("RFC 1791 §4", "count a repeated fragment once"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            udp.send_fragments([whole.part(..160), whole.part(..160), whole.part(160..)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-gap",
        rule: must("RFC 1791 §4", "wait for a missing fragment"),
        needs: &["ipxf-any-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)).checksum(Checksum::Zero));
            udp.send_fragments([whole.part(..96), whole.part(200..)])?;
            // The datagram has no checksum, so a peer that ignores the gap would echo it now.
            // Whatever the result, the missing fragment then completes it.
            let verdict = udp.expect_nothing();
            udp.send_fragments([whole.part(96..200)])?;
            verdict
        },
    },
    Check {
        name: "ipxf-interleaved",
        rule: must("RFC 1791 §B.2", "keep interleaved datagrams apart"),
        needs: &["ipxf-any-order"],
        script: |peer| interleave(peer, 1),
    },
    Check {
        name: "ipxf-long-identification",
        rule: must("RFC 1791 §B.2", "compare all 32 bits of the identification"),
        needs: &["ipxf-interleaved"],
        script: |peer| interleave(peer, 1 << 16),
    },
    Check {
        name: "ipxf-padded-frame",
        rule: must("RFC 1791 §B.2", "ignore padding after a fragment"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            udp.send_fragments([whole.part(..304).padding(1), whole.part(304..).padding(21)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-source-socket",
        rule: must("RFC 1791 §4", "ignore a fragment's source socket"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            let middle = whole
                .part(96..200)
                .ipx(|it| it.source_socket = OTHER_SOCKET);
            udp.send_fragments([whole.part(..96), middle, whole.part(200..)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-from-other-socket",
        rule: should("RFC 1791 §2", "discard fragmented UDP from another socket"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)).ipx(|it| it.source_socket = OTHER_SOCKET));
            udp.send_fragments([whole.part(..160), whole.part(160..)])?;
            // If the peer accepted that datagram, its echo arrives before the echo of "good", and
            // the check fails. The next two checks work in the same way.
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "ipxf-destination-socket",
        rule: must("RFC 1791 §4", "deliver to the socket in Dest Skt"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            let parts = [whole.part(..160), whole.part(160..)];
            udp.send_fragments(
                parts.map(|part| part.ipxf(|it| it.destination_socket = OTHER_SOCKET)),
            )?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "ipxf-wrong-checksum",
        rule: must("RFC 1791 §B.3", "verify the checksum after reassembly"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)).checksum(Checksum::Wrong));
            udp.send_fragments([whole.part(..160), whole.part(160..)])?;
            udp.echo("good").map(drop)
        },
    },
    Check {
        name: "ipxf-largest",
        rule: must("RFC 1791 §4", "echo or discard the largest datagram"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let data = pattern(ipxf::MAX_PAYLOAD - udp::HEADER_LEN);
            match Socket::open(peer)
                .try_large_echo(&data)?
                .echo
                .and_then(|it| it.udp())
            {
                Some(echo) => compare_large_echo(&data, &echo.data),
                None => skip("the peer discards 65,497 bytes, as it may if it has no room"),
            }
        },
    },
    Check {
        name: "ipxf-null-layer",
        rule: must("RFC 1791 §4", "send a small datagram without IPXF"),
        needs: &["udp-second-client"],
        script: |peer| {
            let echo = Socket::open(peer).echo(pattern(300))?;
            require(
                !echo.is_reassembled,
                "an echo to socket 0x9092",
                "fragments",
            )
        },
    },
    Check {
        name: "ipxf-sent-sockets",
        rule: must("RFC 1791 §B.2", "put 0x9092 in Src Skt and Dest Skt"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let socket = Protocol::Udp.ipx_socket();
            fragmented_echo(peer)?.check_fragments(|packet, header| {
                let (from, to) = (packet.header.source_socket, header.destination_socket);
                require(
                    [from, to] == [socket; 2],
                    "0x9092 in both",
                    format!("{from:#06x} and {to:#06x}"),
                )
            })
        },
    },
    Check {
        name: "ipxf-sent-length",
        rule: must("RFC 1791 §B.2", "count the IPX header in DG Len"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let echo = fragmented_echo(peer)?;
            let right = ipx::HEADER_LEN + echo.udp_len();
            echo.check_fragments(|_, header| {
                let len = usize::from(header.datagram_len);
                require(len == right, format!("DG Len {right}"), format!("{len}"))
            })
        },
    },
    Check {
        name: "ipxf-sent-offsets",
        rule: must("RFC 1791 §B.2", "count offsets in octets, from 0"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let (echo, mut end) = (fragmented_echo(peer)?, 0);
            for (header, data) in echo.fragments.iter().filter_map(Packet::fragment) {
                let offset = usize::from(header.offset);
                require(
                    offset <= end,
                    format!("a fragment at offset {end}"),
                    format!("{offset}"),
                )?;
                end = end.max(offset + data.len());
            }
            let len = echo.udp_len();
            require(
                end == len,
                format!("fragments up to offset {len}"),
                format!("up to {end}"),
            )
        },
    },
    Check {
        name: "ipxf-sent-same-id",
        rule: must(
            "RFC 1791 §B.2",
            "give a datagram's fragments one identification",
        ),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let echo = fragmented_echo(peer)?;
            let first = echo.identification();
            echo.check_fragments(|_, header| {
                require(
                    header.identification == first,
                    format!("id {first:08x} in all"),
                    "another",
                )
            })
        },
    },
    Check {
        name: "ipxf-sent-new-id",
        rule: must("RFC 791 §3.2", "give each datagram a new identification"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let first = fragmented_echo(peer)?.identification();
            let second = fragmented_echo(peer)?.identification();
            require(first != second, "two ids", format!("{first:08x} twice"))
        },
    },
    Check {
        name: "ipxf-sent-checksum",
        rule: must("RFC 1791 §B.3", "checksum the whole datagram"),
        needs: &[
            "ipxf-sent-sockets",
            "ipxf-sent-length",
            "ipxf-sent-offsets",
            "ipxf-sent-same-id",
        ],
        script: |peer| {
            let Some(echo) = fragmented_echo(peer)?.echo else {
                return fail("a whole datagram", "only the fragments above");
            };
            match echo.wrong_checksum() {
                Some((found, right)) => {
                    fail(format!("checksum {right:#06x}"), format!("{found:#06x}"))
                }
                None => Ok(()),
            }
        },
    },
    // These two checks come last because, unlike the others, they may leave an incomplete datagram
    // in the peer's only buffer.
    Check {
        name: "ipxf-overlap",
        rule: should("RFC 791 §3.2", "reassemble fragments that overlap"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            udp.send_fragments([whole.part(..200), whole.part(96..)])?;
            udp.expect_echo(pattern(300)).map(drop)
        },
    },
    Check {
        name: "ipxf-beyond-length",
        rule: must("RFC 1791 §B.2", "survive a fragment beyond DG Len"),
        needs: &["ipxf-in-order"],
        script: |peer| {
            let mut udp = Socket::open(peer);
            let whole = udp.build(datagram(pattern(300)));
            let beyond = whole.part(160..).ipxf(|it| it.offset = 0xfff8);
            udp.send_fragments([beyond, whole.part(..160), whole.part(160..)])?;
            // The peer may or may not have discarded that datagram, so ignore any echo of it.
            udp.receive(udp.peer.quiet_time())?;
            Socket::open(peer).echo("ping").map(drop)
        },
    },
];

/// Sends two datagrams whose identifications differ by `distance`, with their fragments mixed.
///
/// The order is a, b, b, a. A peer with one buffer then completes one datagram, whether it keeps
/// the older or the newer. A peer that confuses the two datagrams loses both, since their checksums
/// fail.
fn interleave(peer: &mut Peer, distance: u32) -> Step {
    let mut udp = Socket::open(peer);
    let data = [[b'a'; 300], [b'b'; 300]];
    let [a, mut b] = data.map(|data| udp.build(datagram(data)));
    b.identification = a.identification.wrapping_add(distance);
    udp.send_fragments([a.part(..160), b.part(160..), b.part(..160), a.part(160..)])?;
    let Some(echo) = udp
        .receive(udp.peer.answer_timeout())?
        .and_then(|it| it.udp())
    else {
        return fail("the echo of at least one datagram", "none");
    };
    require(
        data.iter().any(|sent| echo.data == sent),
        "all a or all b",
        "a mixture",
    )
}

/// Makes the peer echo a datagram that it must fragment. Returns the echo, with its fragments
/// sorted by offset.
fn fragmented_echo(peer: &mut Peer) -> Step<LargeEcho> {
    // 600 bytes need fragments if the peer's path MTU is IPX's default of 576, and fit a peer with
    // little memory. The second size, for a peer with a larger path MTU, exceeds the link's MTU.
    for len in [600, peer.route.link_mtu + 100] {
        let data = pattern(len.min(ipxf::MAX_PAYLOAD - udp::HEADER_LEN));
        let mut answer = Socket::open(peer).try_large_echo(&data)?;
        (answer.fragments).sort_by_key(|it| it.fragment().map(|(header, _)| header.offset));
        if !answer.fragments.is_empty() {
            return Ok(answer);
        }
    }
    skip("the peer echoes no datagram that is large enough to need fragments")
}
