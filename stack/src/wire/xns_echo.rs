//! The packet format of the echo (ping) protocol that IPX inherited from its ancestor, Xerox
//! Network Systems (XNS). It is older than Novell's own [`echo`](super::echo).
//!
//! A packet has a 16-bit operation, followed by data that the reply repeats.

use super::Malformed;

/// The IPX socket that requests are sent to.
pub const SOCKET: u16 = 2;

const REQUEST: [u8; 2] = [0, 1];
const REPLY: [u8; 2] = [0, 2];

/// Parses the payload of an IPX packet as a request, and returns its data.
pub fn parse_request(packet: &[u8]) -> Result<&[u8], Malformed> {
    match packet.split_first_chunk() {
        Some((&REQUEST, data)) => Ok(data),
        Some(_) => Err(Malformed::Field),
        None => Err(Malformed::Truncated),
    }
}

/// Builds the payload of the reply to a request with this data.
pub fn emit_reply(data: &[u8]) -> Vec<u8> {
    [&REPLY, data].concat()
}
