//! The header of IPXF, the IPX fragmentation layer (RFC 1791 appendix B.2).
//!
//! A *datagram* here is the whole IPX packet that IPXF cuts into fragments.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX socket that fragments are sent to.
pub const SOCKET: u16 = 0x9093;

/// The length of the header.
pub const HEADER_LEN: usize = size_of::<Layout>();
/// The largest payload of a datagram. The 16-bit length (the RFC's "DG Len") includes the IPX
/// header.
pub const MAX_PAYLOAD: usize = u16::MAX as usize - super::ipx::HEADER_LEN;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    offset: U16,
    identification: U32,
    destination_socket: U16,
    datagram_len: U16,
}

/// An IPXF header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// Where the fragment belongs, in octets from the end of the datagram's IPX header.
    pub offset: u16,
    /// The same in every fragment of one datagram.
    pub identification: u32,
    /// The IPX socket number that the reassembled datagram is for.
    pub destination_socket: u16,
    /// The length of the whole datagram. Unlike the offset, it counts the IPX header.
    pub datagram_len: u16,
}

impl Header {
    /// Splits the payload of an IPX packet into the IPXF header and the fragment's data.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (layout, data) = Layout::ref_from_prefix(packet).map_err(|_| Malformed::Truncated)?;
        let header = Self {
            offset: layout.offset.get(),
            identification: layout.identification.get(),
            destination_socket: layout.destination_socket.get(),
            datagram_len: layout.datagram_len.get(),
        };
        Ok((header, data))
    }

    /// The length of the whole datagram without its IPX header, or 0 if `datagram_len` is too
    /// small.
    pub fn payload_len(&self) -> usize {
        usize::from(self.datagram_len).saturating_sub(super::ipx::HEADER_LEN)
    }

    /// Writes the header at the start of `packet`, and returns the buffer for the fragment's data.
    pub fn emit<'a>(&self, packet: &'a mut [u8]) -> &'a mut [u8] {
        let layout = Layout {
            offset: self.offset.into(),
            identification: self.identification.into(),
            destination_socket: self.destination_socket.into(),
            datagram_len: self.datagram_len.into(),
        };
        let (header, data) = packet.split_at_mut(HEADER_LEN);
        header.copy_from_slice(layout.as_bytes());
        data
    }
}
