//! The packet format of Novell's echo protocol, the IPX equivalent of ICMP echo. Novell's `IPXPING`
//! tool uses it.

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX socket that requests are sent to.
pub const SOCKET: u16 = 0x9086;

/// The length of the header.
pub const HEADER_LEN: usize = size_of::<Layout>();

const SIGNATURE: [u8; 4] = *b"Ping";
const VERSION: u8 = 1;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    signature: [u8; 4],
    version: u8,
    /// 0 in a request, and 1 in a reply.
    kind: u8,
    id: U16,
    /// We send 0 in a request and 1 in a reply, and ignore the field on receipt.
    result: u8,
    reserved: u8,
}

/// An echo request or reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Echo<'a> {
    /// Whether this is a reply.
    pub is_reply: bool,
    /// Matches a reply to its request.
    pub id: u16,
    /// Arbitrary data, which the reply repeats.
    pub data: &'a [u8],
}

impl<'a> Echo<'a> {
    /// Parses the payload of an IPX packet.
    pub fn parse(packet: &'a [u8]) -> Result<Self, Malformed> {
        let (layout, data) = Layout::ref_from_prefix(packet).map_err(|_| Malformed::Truncated)?;
        if layout.signature != SIGNATURE || layout.kind > 1 {
            return Err(Malformed::Field);
        }
        Ok(Self {
            is_reply: layout.kind == 1,
            id: layout.id.get(),
            data,
        })
    }

    /// Builds the payload of an IPX packet.
    pub fn emit(&self) -> Vec<u8> {
        let layout = Layout {
            signature: SIGNATURE,
            version: VERSION,
            kind: self.is_reply.into(),
            id: self.id.into(),
            result: self.is_reply.into(),
            reserved: 0,
        };
        [layout.as_bytes(), self.data].concat()
    }
}
