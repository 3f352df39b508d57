//! The IPv4 header (RFC 791 §3.1).

use std::net::Ipv4Addr;

use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::ipv4::Ipv4Flags::{DontFragment, MoreFragments};
use pnet_packet::ipv4::{Ipv4Packet, MutableIpv4Packet};

use super::Malformed;
use super::checksum::checksum;

/// The length of a header without options. The stack never sends options.
pub const HEADER_LEN: usize = Ipv4Packet::minimum_packet_size();

/// The largest payload of a datagram. The 16-bit total length includes the header.
pub const MAX_PAYLOAD: usize = u16::MAX as usize - HEADER_LEN;

/// Fragment offsets are multiples of this.
pub const FRAGMENT_UNIT: usize = 8;

/// Whether a host can have `address` (RFC 1122 §3.2.1.3). That excludes "this network", loopback,
/// multicast, class E and the broadcast address.
pub fn is_host(address: Ipv4Addr) -> bool {
    !matches!(address.octets()[0], 0 | 127 | 224..)
}

/// An IPv4 header, without its options.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The sender.
    pub source: Ipv4Addr,
    /// The receiver.
    pub destination: Ipv4Addr,
    /// The protocol number of the payload.
    pub protocol: u8,
    /// The differentiated services code point and the two ECN bits.
    pub type_of_service: u8,
    /// How many more routers the packet may cross.
    pub time_to_live: u8,
    /// The same in every fragment of one datagram.
    pub identification: u16,
    /// Don't Fragment: a router must report an MTU that is too small, instead of fragmenting.
    pub dont_fragment: bool,
    /// More Fragments: this packet is not the last fragment of its datagram.
    pub more_fragments: bool,
    /// The fragment offset, in bytes.
    pub offset: usize,
}

impl Header {
    /// Splits a packet into header and data. Whatever follows the stated length is padding.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (header, rest) = Self::parse_quoted(packet)?;
        let header_len = packet.len() - rest.len();
        let total_len = u16::from_be_bytes([packet[2], packet[3]]).into();
        let data = packet.get(header_len..total_len).ok_or(Malformed::Length)?;
        if checksum(&packet[..header_len]) != 0 {
            return Err(Malformed::Checksum);
        }
        Ok((header, data))
    }

    /// Parses the packet that an ICMP error quotes. Its length and checksum are not verified,
    /// because the quote is truncated, and some routers quote a header with a wrong checksum.
    pub fn parse_quoted(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let fields = Ipv4Packet::new(packet).ok_or(Malformed::Truncated)?;
        let header_len = usize::from(fields.get_header_length()) * 4;
        if fields.get_version() != 4 || header_len < HEADER_LEN {
            return Err(Malformed::Field);
        }
        let header = Self {
            source: fields.get_source(),
            destination: fields.get_destination(),
            protocol: fields.get_next_level_protocol().0,
            type_of_service: fields.get_dscp() << 2 | fields.get_ecn(),
            time_to_live: fields.get_ttl(),
            identification: fields.get_identification(),
            dont_fragment: fields.get_flags() & DontFragment != 0,
            more_fragments: fields.get_flags() & MoreFragments != 0,
            offset: usize::from(fields.get_fragment_offset()) * FRAGMENT_UNIT,
        };
        let rest = packet.get(header_len..).ok_or(Malformed::Truncated)?;
        Ok((header, rest))
    }

    /// The header of `packet`, with its options, and the first `data_len` bytes of its payload.
    /// [`Header::parse_quoted`] must have accepted the packet.
    pub(crate) fn start_of(packet: &[u8], data_len: usize) -> &[u8] {
        &packet[..usize::from(packet[0] & 0x0f) * 4 + data_len]
    }

    /// Whether the packet is only part of a datagram.
    pub fn is_fragment(&self) -> bool {
        self.more_fragments || self.offset != 0
    }

    /// Writes the header at the start of `packet`, whose length must be that of the whole packet.
    /// Returns the buffer for the payload.
    pub fn emit<'a>(&self, packet: &'a mut [u8]) -> &'a mut [u8] {
        let (header, data) = packet.split_at_mut(HEADER_LEN);
        header.copy_from_slice(&self.octets(data.len()));
        data
    }

    /// The bytes of the header, for a payload of `data_len` bytes.
    pub fn octets(&self, data_len: usize) -> [u8; HEADER_LEN] {
        let flag = |set, flag| if set { flag } else { 0 };
        let mut octets = [0; HEADER_LEN];
        let mut fields = MutableIpv4Packet::new(&mut octets).expect("the buffer fits a header");
        fields.set_version(4);
        fields.set_header_length(HEADER_LEN as u8 / 4);
        fields.set_total_length((HEADER_LEN + data_len) as u16);
        fields.set_identification(self.identification);
        fields.set_flags(
            flag(self.dont_fragment, DontFragment) | flag(self.more_fragments, MoreFragments),
        );
        fields.set_fragment_offset((self.offset / FRAGMENT_UNIT) as u16);
        fields.set_dscp(self.type_of_service >> 2);
        fields.set_ecn(self.type_of_service & 0b11);
        fields.set_ttl(self.time_to_live);
        fields.set_next_level_protocol(IpNextHeaderProtocol(self.protocol));
        fields.set_source(self.source);
        fields.set_destination(self.destination);
        fields.set_checksum(checksum(pnet_packet::Packet::packet(&fields)));
        octets
    }
}
