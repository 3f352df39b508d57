//! ICMP messages (RFC 792).

use pnet_packet::icmp::{IcmpCode, IcmpPacket, IcmpType, MutableIcmpPacket};

use super::Malformed;
use super::checksum::checksum;

/// ICMP's protocol number in an IP header.
pub const PROTOCOL: u8 = 1;

/// The length of the header.
pub const HEADER_LEN: usize = 8;

/// The part of the header that is the same for every type.
const COMMON_LEN: usize = IcmpPacket::minimum_packet_size();

/// An ICMP message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message<'a> {
    /// The ICMP type.
    pub kind: IcmpType,
    /// The ICMP code, which refines the type.
    pub code: IcmpCode,
    /// The rest of the header: an echo's identifier and sequence number, or the next-hop MTU of a
    /// "fragmentation needed" error.
    pub parameters: [u8; 4],
    /// An echo's data, or the start of the packet that an error is about.
    pub data: &'a [u8],
}

impl<'a> Message<'a> {
    /// Parses a message and verifies its checksum.
    pub fn parse(packet: &'a [u8]) -> Result<Self, Malformed> {
        let fields = IcmpPacket::new(packet).ok_or(Malformed::Truncated)?;
        let rest = packet[COMMON_LEN..].split_first_chunk();
        let (&parameters, data) = rest.ok_or(Malformed::Truncated)?;
        if checksum(packet) != 0 {
            return Err(Malformed::Checksum);
        }
        Ok(Self {
            kind: fields.get_icmp_type(),
            code: fields.get_icmp_code(),
            parameters,
            data,
        })
    }

    /// The length of header and data together.
    pub fn wire_len(&self) -> usize {
        HEADER_LEN + self.data.len()
    }

    /// Writes the message into `packet`, which is [`Message::wire_len`] long.
    pub fn emit(&self, packet: &mut [u8]) {
        packet[COMMON_LEN..HEADER_LEN].copy_from_slice(&self.parameters);
        packet[HEADER_LEN..].copy_from_slice(self.data);
        let mut fields = MutableIcmpPacket::new(packet).expect("the buffer fits a header");
        fields.set_icmp_type(self.kind);
        fields.set_icmp_code(self.code);
        fields.set_checksum(0);
        fields.set_checksum(checksum(pnet_packet::Packet::packet(&fields)));
    }
}
