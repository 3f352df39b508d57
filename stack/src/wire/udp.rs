//! The UDP header.

use pnet_packet::udp::{MutableUdpPacket, UdpPacket};

use super::Malformed;
use super::checksum::PseudoHeader;

/// The length of the header.
pub const HEADER_LEN: usize = UdpPacket::minimum_packet_size();

/// The offset of the checksum in the header.
pub const CHECKSUM_OFFSET: usize = 6;

/// In the checksum field, zero says that the sender computed none.
const NO_CHECKSUM: u16 = 0;

/// A UDP datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// The sender's port.
    pub source_port: u16,
    /// The receiver's port.
    pub destination_port: u16,
    /// The data.
    pub data: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// Parses a datagram and verifies its checksum, if it has one.
    pub fn parse(packet: &'a [u8], pseudo_header: &PseudoHeader) -> Result<Self, Malformed> {
        let header = UdpPacket::new(packet).ok_or(Malformed::Truncated)?;
        let len = usize::from(header.get_length());
        let data = packet.get(HEADER_LEN..len).ok_or(Malformed::Length)?;
        if header.get_checksum() != NO_CHECKSUM && pseudo_header.checksum(&packet[..len]) != 0 {
            return Err(Malformed::Checksum);
        }
        Ok(Self {
            source_port: header.get_source(),
            destination_port: header.get_destination(),
            data,
        })
    }

    /// The source and destination ports of a datagram whose start an ICMP error quotes.
    pub fn parse_quoted(packet: &[u8]) -> Result<(u16, u16), Malformed> {
        let header = UdpPacket::new(packet).ok_or(Malformed::Truncated)?;
        Ok((header.get_source(), header.get_destination()))
    }

    /// The length of header and data together.
    pub fn wire_len(&self) -> usize {
        HEADER_LEN + self.data.len()
    }

    /// Writes the datagram into `packet`, which is [`Datagram::wire_len`] long.
    pub fn emit(&self, packet: &mut [u8], pseudo_header: &PseudoHeader) {
        packet[HEADER_LEN..].copy_from_slice(self.data);
        let mut header = MutableUdpPacket::new(packet).expect("the buffer fits a header");
        header.set_source(self.source_port);
        header.set_destination(self.destination_port);
        header.set_length(self.wire_len() as u16);
        header.set_checksum(0);
        let checksum = match pseudo_header.checksum(pnet_packet::Packet::packet(&header)) {
            // Zero means "no checksum", so send 0xffff, which is also zero in one's complement (RFC
            // 768).
            NO_CHECKSUM => 0xffff,
            checksum => checksum,
        };
        header.set_checksum(checksum);
    }
}
