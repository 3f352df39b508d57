//! The messages that programs send and receive, their size limits, and the address of a socket.

use ipxaddress::IpxAddress;

use crate::wire::{ipx, spx};

/// The most data in a packet that we send: it must cross any router.
pub const MAX_PACKET_DATA: usize = ipx::MIN_MTU - ipx::HEADER_LEN - spx::HEADER_LEN;

/// The longest message. A peer's longer one is delivered in parts.
pub const MAX_MESSAGE: usize = 64 << 10;

/// A node and one of its sockets.
pub type Address = (IpxAddress, u16);

/// A message, or a part of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message<'a> {
    /// The program's own tag, up to 253.
    pub datastream: u8,
    /// Whether the message ends here.
    pub is_end: bool,
    /// Its data.
    pub data: &'a [u8],
}
