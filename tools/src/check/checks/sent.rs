//! Rules for everything that the peer sends. These checks send nothing: they judge the packets that
//! came during the earlier checks.

use ipxstack::wire::tcp::Flags;
use ipxstack::wire::{Protocol, ipx};

use crate::check::script::packet::Packet;
use crate::check::script::{Check, must, should};

pub const CHECKS: &[Check] = &[
    Check {
        name: "ipx-sent-addresses",
        rule: must("RFC 1791 §6", "answer with the addresses of our packet"),
        needs: &["answers"],
        script: |peer| {
            let (from, to) = (peer.address, peer.route.source);
            // This check accepts any source address for UDP, because for UDP the RFC says only
            // "should". The next check tests that rule.
            // `may_be` compares addresses, and lets network number 0 match any.
            peer.expect_of_all_received(is_tcp_or_udp, &format!("{from} > {to}"), |it| {
                (it.is_udp() || it.header.source.may_be(from)) && it.header.destination.may_be(to)
            })
        },
    },
    Check {
        name: "udp-sent-source",
        rule: should(
            "RFC 1122 §3.3.4.2",
            "answer UDP from the address that we called",
        ),
        needs: &["answers"],
        script: |peer| {
            let called = peer.address;
            peer.expect_of_all_received(Packet::is_udp, &format!("the source {called}"), |it| {
                it.header.source.may_be(called)
            })
        },
    },
    Check {
        name: "ipx-sent-length",
        rule: must("RFC 1791 §A.1", "send the right IPX and UDP lengths"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(is_tcp_or_udp, "an IPX length of 30 plus the data", |it| {
                it.stated_len == it.wire_len()
                    && it
                        .udp()
                        .is_none_or(|udp| udp.stated_len == it.payload.len())
            })
        },
    },
    Check {
        name: "ipx-sent-hops",
        rule: must("RFC 1791 §A.1", "send with a hop count of 0"),
        needs: &["answers"],
        script: |peer| {
            // A router between us and the peer would increase the hop count.
            peer.skip_unless_on_ethernet()?;
            peer.expect_of_all_received(is_tcp_or_udp, "0 hops", |it| it.header.hops == 0)
        },
    },
    Check {
        name: "ipx-sent-size",
        rule: must("RFC 1791 §4", "send no packet above the link's MTU"),
        needs: &["answers"],
        script: |peer| {
            // Our own link may be configured with a smaller MTU than Ethernet's 1500, but the peer
            // may still send 1500 bytes.
            let mtu = peer.route.link_mtu.max(1500);
            peer.expect_of_all_received(
                |it| is_tcp_or_udp(it) && !it.is_reassembled,
                &format!("at most {mtu} bytes"),
                |it| it.wire_len() <= mtu,
            )
        },
    },
    Check {
        name: "udp-sent-sockets",
        rule: must("RFC 1791 §2", "send UDP from and to socket 0x9092"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_udp, "socket 0x9092 > 0x9092", has_right_sockets)
        },
    },
    Check {
        name: "udp-sent-type",
        rule: should("RFC 1791 §B.1", "send UDP with packet type 4"),
        needs: &["answers"],
        script: |peer| peer.expect_of_all_received(Packet::is_udp, "packet type 4", has_right_type),
    },
    Check {
        name: "ipxf-sent-type",
        rule: should("RFC 1791 §B.2", "send fragments with packet type 4"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(
                |it| it.fragment().is_some(),
                "packet type 4",
                has_right_type,
            )
        },
    },
    Check {
        name: "udp-sent-checksum",
        rule: must("RFC 1791 §B.3", "compute UDP's checksum"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_udp, "the right checksum", |it| {
                it.wrong_checksum().is_none()
            })
        },
    },
    Check {
        name: "tcp-sent-sockets",
        rule: must("RFC 1791 §3", "send TCP from and to socket 0x9091"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_tcp, "socket 0x9091 > 0x9091", has_right_sockets)
        },
    },
    Check {
        name: "tcp-sent-type",
        rule: must("RFC 1791 §A.1", "send TCP with packet type 4"),
        needs: &["answers"],
        script: |peer| peer.expect_of_all_received(Packet::is_tcp, "packet type 4", has_right_type),
    },
    Check {
        name: "tcp-sent-checksum",
        rule: must("RFC 1791 §A.2", "compute TCP's checksum"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_tcp, "the right checksum", |it| {
                it.wrong_checksum().is_none()
            })
        },
    },
    Check {
        name: "tcp-sent-without-ipxf",
        rule: should("RFC 1791 §3", "send TCP without IPXF"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_tcp, "a segment in one packet", |it| {
                !it.is_reassembled
            })
        },
    },
    Check {
        name: "tcp-sent-header",
        rule: must("RFC 9293 §3.1", "send well-formed headers and options"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(
                Packet::is_tcp,
                "a valid data offset and options, padded with zeros",
                // The second value from `parse_options` says whether the options are well-formed.
                |it| it.tcp().is_some_and(|segment| segment.parse_options().1),
            )
        },
    },
    Check {
        name: "tcp-sent-reserved-bits",
        rule: must("RFC 9293 §3.1", "send reserved bits of 0"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_tcp, "reserved bits of 0", |it| {
                it.tcp().is_none_or(|segment| segment.reserved == 0)
            })
        },
    },
    Check {
        name: "tcp-sent-mss",
        rule: must("RFC 9293 §3.2", "send the MSS option only in a SYN"),
        needs: &["answers"],
        script: |peer| {
            peer.expect_of_all_received(Packet::is_tcp, "no MSS option", |it| {
                it.tcp()
                    .is_none_or(|segment| segment.has(Flags::SYN) || segment.mss().is_none())
            })
        },
    },
];

fn is_tcp_or_udp(packet: &Packet) -> bool {
    packet.protocol().is_some()
}

/// Whether both IPX socket numbers are the one that RFC 1791 assigns to the packet's transport.
fn has_right_sockets(packet: &Packet) -> bool {
    let sockets = [
        packet.header.source_socket,
        packet.header.destination_socket,
    ];
    packet
        .protocol()
        .map(Protocol::ipx_socket)
        .is_some_and(|socket| sockets == [socket; 2])
}

/// Whether the IPX header has packet type 4, which RFC 1791 specifies.
fn has_right_type(packet: &Packet) -> bool {
    packet.header.packet_type == ipx::PACKET_EXCHANGE
}
