//! The IPX header. Besides the two addresses it has two *socket numbers*, which are IPX's
//! equivalent of ports.

use ipxaddress::{IpxAddress, Node};
use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The length of the header.
pub const HEADER_LEN: usize = size_of::<Layout>();

/// The smallest MTU: every IPX link can carry a packet of this size.
pub const MIN_MTU: usize = 576;

/// The packet type that RFC 1791 specifies for sending TCP and UDP. Received TCP and UDP packets
/// may have any type. Novell named this type after the Packet Exchange Protocol.
pub const PACKET_EXCHANGE: u8 = 4;

/// The packet type of a broadcast that routers pass on to every network.
pub const NETBIOS_BROADCAST: u8 = 20;

/// In the checksum field, this value says that the sender computed none.
const NO_CHECKSUM: u16 = 0xffff;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    checksum: U16,
    length: U16,
    hops: u8,
    packet_type: u8,
    destination: [u8; 10],
    destination_socket: U16,
    source: [u8; 10],
    source_socket: U16,
}

/// An IPX header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// How many routers the packet has crossed. Novell calls this field transport control.
    pub hops: u8,
    /// The packet type, which says what kind of data follows.
    pub packet_type: u8,
    /// The receiver.
    pub destination: IpxAddress,
    /// The receiver's socket number.
    pub destination_socket: u16,
    /// The sender.
    pub source: IpxAddress,
    /// The sender's socket number.
    pub source_socket: u16,
}

impl Header {
    /// Whether routers copy the packet to every network. This node answers no request that arrives
    /// this way, because a single packet could draw a reply from every station on every
    /// network.
    pub fn is_netbios_broadcast(&self) -> bool {
        self.packet_type == NETBIOS_BROADCAST && self.destination.node == Node::BROADCAST
    }

    /// Splits a packet into header and data. Whatever follows the stated length is padding.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (header, _) = Self::parse_unchecked(packet)?;
        // The length field, which includes the header.
        let stated = u16::from_be_bytes([packet[2], packet[3]]);
        let data = packet.get(HEADER_LEN..stated.into());
        Ok((header, data.ok_or(Malformed::Length)?))
    }

    /// Splits a packet into the header and all that follows it, whatever the length field says.
    #[inline]
    pub fn parse_unchecked(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (layout, rest) = Layout::ref_from_prefix(packet).map_err(|_| Malformed::Truncated)?;
        let header = Self {
            hops: layout.hops,
            packet_type: layout.packet_type,
            destination: layout.destination.into(),
            destination_socket: layout.destination_socket.get(),
            source: layout.source.into(),
            source_socket: layout.source_socket.get(),
        };
        Ok((header, rest))
    }

    /// Copies the first `copy.len()` bytes of `packet` into `copy`, and changes only the hop count.
    pub fn copy_with_hops(packet: &[u8], hops: u8, copy: &mut [u8]) {
        copy.copy_from_slice(&packet[..copy.len()]);
        copy[std::mem::offset_of!(Layout, hops)] = hops;
    }

    /// Writes the header at the start of `packet`, whose length must be that of the whole packet.
    /// Returns the buffer for the payload.
    #[inline]
    pub fn emit<'a>(&self, packet: &'a mut [u8]) -> &'a mut [u8] {
        let layout = Layout {
            checksum: NO_CHECKSUM.into(),
            length: (packet.len() as u16).into(),
            hops: self.hops,
            packet_type: self.packet_type,
            destination: self.destination.octets(),
            destination_socket: self.destination_socket.into(),
            source: self.source.octets(),
            source_socket: self.source_socket.into(),
        };
        let (header, data) = packet.split_at_mut(HEADER_LEN);
        header.copy_from_slice(layout.as_bytes());
        data
    }
}
