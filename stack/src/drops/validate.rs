//! The checks on a received packet that need no state.
//!
//! Most functions parse one header as [`wire`](crate::wire) does. Only if that fails do they look
//! at the packet again to find the exact reason, so a valid packet pays nothing for the diagnosis.
//! The stack and `ipx capture -r` both use these functions, and therefore report the same reasons.

use ipxaddress::Node;

use super::checksum::BadChecksum;
use super::details::{BadLength, SocketNumber};
use super::reasons::DropReason;
use crate::wire::checksum::PseudoHeader;
use crate::wire::framing::Framing;
use crate::wire::{Malformed, Protocol, ethernet, icmp, ipv4, ipx, ipxf, spx, tcp, udp};

/// Parses an Ethernet header.
#[inline]
pub fn ethernet(frame: &[u8]) -> Result<(ethernet::Header, &[u8]), DropReason> {
    ethernet::Header::parse(frame).map_err(|_| DropReason::FrameTooShort { len: frame.len() })
}

/// Finds the IPX packet in the body of a frame, whose EtherType or 802.3 length field is `field`.
#[inline]
pub fn framing(field: u16, body: &[u8]) -> Result<(Framing, &[u8]), DropReason> {
    match (Framing::parse(field, body), body) {
        (Ok(Some(found)), _) => Ok(found),
        (Err(_), _) => Err(DropReason::FrameBadLength { stated: field }),
        (Ok(None), &[first, second, ..]) if Framing::is_length(field) => {
            let start = u16::from_be_bytes([first, second]);
            Err(DropReason::FrameOtherLlc { start })
        }
        (Ok(None), _) => Err(DropReason::FrameOtherProtocol { ether_type: field }),
    }
}

/// Parses an IPX header.
#[inline]
pub fn ipx(packet: &[u8]) -> Result<(ipx::Header, &[u8]), DropReason> {
    ipx::Header::parse(packet).map_err(|error| match error {
        Malformed::Truncated => DropReason::IpxTooShort { len: packet.len() },
        _ => DropReason::IpxBadLength {
            // The length field is at offset 2.
            length: bad_length(packet, 2, ipx::HEADER_LEN),
        },
    })
}

/// Checks that an IPX packet has a source node address that a station can have: neither broadcast
/// nor zero.
pub fn ipx_source(header: &ipx::Header) -> Result<(), DropReason> {
    match header.source.node {
        node @ (Node::BROADCAST | Node([0, 0, 0, 0, 0, 0])) => {
            Err(DropReason::IpxBadSource { node })
        }
        _ => Ok(()),
    }
}

/// Parses the payload of a UDP datagram in DOSBox's tunnel. It is one IPX packet.
pub fn tunnel(datagram: &[u8]) -> Result<(ipx::Header, &[u8]), DropReason> {
    ipx(datagram).map_err(|reason| match reason {
        DropReason::IpxBadLength { length } => DropReason::TunnelBadLength { length },
        _ => DropReason::TunnelTooShort {
            len: datagram.len(),
        },
    })
}

/// RFC 1791 §2 and §3: TCP and UDP must each come from their own IPX socket number, 0x9091 or
/// 0x9092.
pub fn source_socket(protocol: Protocol, header: &ipx::Header) -> Result<(), DropReason> {
    let socket = SocketNumber(header.source_socket);
    match protocol {
        _ if header.source_socket == protocol.ipx_socket() => Ok(()),
        Protocol::Tcp => Err(DropReason::TcpBadSourceSocket { socket }),
        Protocol::Udp => Err(DropReason::UdpBadSourceSocket { socket }),
    }
}

/// Parses the header of IPXF (IPX's fragmentation layer), and checks that the fragment can be part
/// of its datagram.
pub fn ipxf(packet: &[u8]) -> Result<(ipxf::Header, &[u8]), DropReason> {
    let (header, data) =
        ipxf::Header::parse(packet).map_err(|_| DropReason::IpxfTooShort { len: packet.len() })?;
    let (offset, dg_len, len) = (header.offset, header.datagram_len, data.len());
    if header.payload_len() == 0 {
        Err(DropReason::IpxfBadDatagramLength { offset, dg_len })
    } else if header.destination_socket == ipxf::SOCKET {
        Err(DropReason::IpxfNested { offset, dg_len })
    } else if usize::from(offset) + len > header.payload_len() {
        Err(DropReason::IpxfPastEnd {
            offset,
            len,
            dg_len,
        })
    } else {
        Ok((header, data))
    }
}

/// Parses a TCP header, and verifies the segment's checksum.
#[inline]
pub fn tcp<'a>(
    pseudo: &PseudoHeader,
    packet: &'a [u8],
) -> Result<(tcp::Header, &'a [u8]), DropReason> {
    tcp::Header::parse(pseudo, packet).map_err(|error| diagnose_tcp(error, pseudo, packet))
}

#[cold]
fn diagnose_tcp(error: Malformed, pseudo: &PseudoHeader, packet: &[u8]) -> DropReason {
    let len = packet.len();
    match error {
        Malformed::Truncated => DropReason::TcpTooShort { len },
        Malformed::Checksum => DropReason::TcpBadChecksum {
            checksum: BadChecksum::of_transport(pseudo, packet),
        },
        _ => match tcp::RawOptions::of(packet).find_map(Result::err) {
            Some(option) => DropReason::TcpBadOption { option },
            None => DropReason::TcpBadDataOffset {
                words: packet[tcp::DATA_OFFSET_OFFSET] >> 4,
                len,
            },
        },
    }
}

/// Parses a UDP datagram, and verifies its checksum.
#[inline]
pub fn udp<'a>(pseudo: &PseudoHeader, packet: &'a [u8]) -> Result<udp::Datagram<'a>, DropReason> {
    udp::Datagram::parse(packet, pseudo).map_err(|error| diagnose_udp(error, pseudo, packet))
}

#[cold]
fn diagnose_udp(error: Malformed, pseudo: &PseudoHeader, packet: &[u8]) -> DropReason {
    if error == Malformed::Truncated {
        return DropReason::UdpTooShort { len: packet.len() };
    }
    // The length field is at offset 4.
    let length = bad_length(packet, 4, udp::HEADER_LEN);
    match error {
        Malformed::Checksum => DropReason::UdpBadChecksum {
            checksum: BadChecksum::of_transport(pseudo, &packet[..length.stated.into()]),
        },
        _ => DropReason::UdpBadLength { length },
    }
}

/// Parses the header of SPX (Novell's reliable transport). `packet` is the payload of an IPX
/// packet, and `outer` is that packet's IPX header.
pub fn spx<'a>(
    outer: &ipx::Header,
    packet: &'a [u8],
) -> Result<(spx::Header, &'a [u8]), DropReason> {
    match outer.packet_type {
        spx::PACKET_TYPE if outer.destination.node == Node::BROADCAST => {
            Err(DropReason::SpxBroadcast)
        }
        spx::PACKET_TYPE => {
            spx::Header::parse(packet).map_err(|_| DropReason::SpxTooShort { len: packet.len() })
        }
        packet_type => Err(DropReason::SpxBadPacketType { packet_type }),
    }
}

/// Parses an IPv4 header, and verifies its checksum.
#[inline]
pub fn ipv4(packet: &[u8]) -> Result<(ipv4::Header, &[u8]), DropReason> {
    // The total length is at offset 2, and the checksum at offset 10. `start_of(packet, 0)` is the
    // header with its options, and none of the payload.
    ipv4::Header::parse(packet).map_err(|error| match error {
        Malformed::Truncated => DropReason::IpTooShort { len: packet.len() },
        Malformed::Field => DropReason::IpBadVersion { first: packet[0] },
        Malformed::Length => DropReason::IpBadLength {
            length: bad_length(packet, 2, ipv4::Header::start_of(packet, 0).len()),
        },
        Malformed::Checksum => DropReason::IpBadChecksum {
            checksum: BadChecksum::of_bytes(ipv4::Header::start_of(packet, 0), 10),
        },
    })
}

/// Parses an ICMP message, and verifies its checksum.
pub fn icmp(packet: &[u8]) -> Result<icmp::Message<'_>, DropReason> {
    icmp::Message::parse(packet).map_err(|error| match error {
        Malformed::Checksum => DropReason::IcmpBadChecksum {
            // The checksum is at offset 2.
            checksum: BadChecksum::of_bytes(packet, 2),
        },
        _ => DropReason::IcmpTooShort { len: packet.len() },
    })
}

/// Explains why [`rip::parse`](crate::wire::rip::parse) has refused `data`.
pub fn diagnose_rip(error: Malformed, data: &[u8]) -> DropReason {
    match error {
        Malformed::Field => DropReason::RipBadOperation {
            operation: word(data, 0),
        },
        _ => DropReason::RipTooShort { len: data.len() },
    }
}

/// Explains why [`sap::Message::parse`](crate::wire::sap::Message::parse) has refused `data`.
pub fn diagnose_sap(error: Malformed, data: &[u8]) -> DropReason {
    match error {
        Malformed::Field => DropReason::SapBadOperation {
            operation: word(data, 0),
        },
        _ => DropReason::SapTooShort { len: data.len() },
    }
}

/// Reads the length field at offset `at` of a header that is `header` bytes long.
fn bad_length(packet: &[u8], at: usize, header: usize) -> BadLength {
    BadLength {
        stated: word(packet, at),
        header,
        arrived: packet.len(),
    }
}

/// The big-endian 16-bit field at offset `at`.
fn word(packet: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([packet[at], packet[at + 1]])
}
