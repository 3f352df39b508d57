//! The SPX messages that programs send and receive, their size limits, and the address of a socket.

use ipxaddress::IpxAddress;

use crate::wire::{ipx, spx};

/// The most data in a packet that we send. It fits IPX's minimum MTU, so any router can forward it.
pub const MAX_PACKET_DATA: usize = ipx::MIN_MTU - ipx::HEADER_LEN - spx::HEADER_LEN;

/// The most data in one `Message`. Sending more at once fails, and a longer message from a peer is
/// delivered in parts.
pub const MAX_MESSAGE: usize = 64 << 10;

/// The address of an SPX socket: an IPX address and a socket number.
pub type Address = (IpxAddress, u16);

/// A message, or a part of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message<'a> {
    /// SPX's datastream type: a tag that the application chooses, from 0 to 253. SPX reserves 254
    /// and 255 for disconnecting.
    pub datastream: u8,
    /// Whether this is the last part of the message.
    pub is_end: bool,
    /// The data.
    pub data: &'a [u8],
}
