//! A common interface to IPv4 and IPv6 packets. [Gateways](crate::gateway) use it for the packets
//! that they exchange with the kernel through a TUN device.

use std::net::{IpAddr, Ipv4Addr};

use ipxaddress::Host;
use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::ipv6::{Ipv6Packet, MutableIpv6Packet};

use super::checksum::{PseudoHeader, checksum};
use super::{Malformed, Protocol, ipv4};

/// The length of IPv6's header, without extension headers.
pub const IPV6_HEADER_LEN: usize = Ipv6Packet::minimum_packet_size();
/// The next-header number of IPv6's Fragment header.
const IPV6_FRAGMENT: u8 = 44;
const HOP_LIMIT: u8 = 64;

/// A parsed IPv4 or IPv6 packet.
pub struct Packet<'a> {
    /// The sender.
    pub source: IpAddr,
    /// The receiver.
    pub destination: IpAddr,
    /// The protocol number of the payload.
    pub protocol: u8,
    /// The fragmentation fields, if the packet is a fragment.
    pub fragment: Option<FragmentInfo>,
    /// The payload.
    pub data: &'a [u8],
}

/// The position of a fragment in its datagram.
pub struct FragmentInfo {
    /// The same in every fragment of one datagram.
    pub identification: u32,
    /// The offset in the datagram, in bytes.
    pub offset: usize,
    /// Whether this is the last fragment.
    pub is_last: bool,
}

/// The header of an unfragmented packet to send. It is written as IPv4 if both addresses are IPv4,
/// and otherwise as IPv6.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The sender.
    pub source: IpAddr,
    /// The receiver.
    pub destination: IpAddr,
    /// The protocol number of the payload.
    pub protocol: u8,
}

impl<'a> Packet<'a> {
    /// Parses a packet of either IP version.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        if is_ipv6(bytes) {
            return Self::parse_ipv6(bytes);
        }
        let (header, data) = ipv4::Header::parse(bytes)?;
        Ok(Self {
            source: header.source.into(),
            destination: header.destination.into(),
            protocol: header.protocol,
            fragment: header.is_fragment().then_some(FragmentInfo {
                identification: header.identification.into(),
                offset: header.offset,
                is_last: !header.more_fragments,
            }),
            data,
        })
    }

    fn parse_ipv6(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let header = Ipv6Packet::new(bytes).ok_or(Malformed::Truncated)?;
        let data = bytes[IPV6_HEADER_LEN..].get(..header.get_payload_length().into());
        let mut packet = Self {
            source: header.get_source().into(),
            destination: header.get_destination().into(),
            protocol: header.get_next_header().0,
            fragment: None,
            data: data.ok_or(Malformed::Length)?,
        };
        // The Fragment header (RFC 8200 §4.5) is the only extension header that is parsed, because
        // IPX has no equivalent of the others.
        if packet.protocol == IPV6_FRAGMENT {
            // The fields are the next header, a reserved byte, the offset and the identification.
            // The offset field ends with two reserved bits and the More Fragments flag.
            let (&[next, _, high, low, identification @ ..], data) =
                (packet.data.split_first_chunk::<8>()).ok_or(Malformed::Truncated)?;
            packet.fragment = Some(FragmentInfo {
                identification: u32::from_be_bytes(identification),
                offset: u16::from_be_bytes([high, low & !7]).into(),
                is_last: low & 1 == 0,
            });
            (packet.protocol, packet.data) = (next, data);
        }
        Ok(packet)
    }
}

impl Header {
    /// The length that [`Header::emit`] writes.
    pub fn wire_len(&self) -> usize {
        match self.source.is_ipv4() && self.destination.is_ipv4() {
            true => ipv4::HEADER_LEN,
            false => IPV6_HEADER_LEN,
        }
    }

    /// Writes the header at the start of `packet`, whose length must be that of the whole packet.
    /// Returns the buffer for the payload.
    pub fn emit<'a>(&self, packet: &'a mut [u8]) -> &'a mut [u8] {
        let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.source, self.destination) else {
            return self.emit_ipv6(packet);
        };
        let header = ipv4::Header {
            source,
            destination,
            protocol: self.protocol,
            type_of_service: 0,
            time_to_live: HOP_LIMIT,
            identification: 0,
            dont_fragment: true,
            more_fragments: false,
            offset: 0,
        };
        header.emit(packet)
    }

    fn emit_ipv6<'a>(&self, packet: &'a mut [u8]) -> &'a mut [u8] {
        let ipv6 = |address| match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        let (header, data) = packet.split_at_mut(IPV6_HEADER_LEN);
        header.fill(0);
        let mut header = MutableIpv6Packet::new(header).expect("the buffer fits a header");
        header.set_version(6);
        header.set_payload_length(data.len() as u16);
        header.set_next_header(IpNextHeaderProtocol(self.protocol));
        header.set_hop_limit(HOP_LIMIT);
        header.set_source(ipv6(self.source));
        header.set_destination(ipv6(self.destination));
        data
    }
}

/// Whether a packet's version field is 6.
pub fn is_ipv6(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first >> 4 == 6)
}

/// The TCP or UDP pseudo header for either IP version.
pub fn pseudo_header(protocol: Protocol, from: IpAddr, to: IpAddr) -> PseudoHeader {
    // IPv6's pseudo header (RFC 8200 §8.1) has the same fields as IPv4's. So, for the checksum, an
    // IPv6 address can be replaced by a made-up IPv4 address with the same one's complement sum.
    let summand = |address| match address {
        IpAddr::V4(address) => Host::Inet(address),
        IpAddr::V6(address) => Ipv4Addr::from_bits((!checksum(&address.octets())).into()).into(),
    };
    PseudoHeader {
        protocol,
        source: summand(from),
        destination: summand(to),
    }
}
