//! The header that precedes each datagram, SPX message and accepted connection on a pair.
//!
//! A [pair](crate::pair) is the two connected Unix sockets that carry one socket's data between a
//! program and the daemon. SPX is Novell's reliable transport protocol, which preserves message
//! boundaries.

use std::num::NonZeroU8;

use serde::{Deserialize, Serialize};

use crate::{Address, SocketKey};

/// The addresses and flags of one message on a pair.
///
/// The encoded header starts with the socket's *key*, a random number that identifies the socket.
/// A program can write data without a header to a connected socket, through calls that the preload
/// library does not intercept. The key lets the daemon tell a header from such data.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The peer. In an outgoing datagram, `None` means the connected peer.
    pub remote: Option<Address>,
    /// The local address that the datagram or connection arrived at.
    pub local: Option<Address>,
    /// If not 0, the message is not a datagram but an error for the socket to report.
    pub errno: u8,
    /// The type of a raw IPX packet, or the datastream type (a byte for the application's use) of
    /// an SPX message.
    pub packet_type: u8,
    /// Whether a raw IPX packet that exceeds the path MTU may be fragmented with IPXF, the
    /// fragmentation layer of RFC 1791.
    pub may_fragment: bool,
    /// Whether the next message continues this one, as with `MSG_MORE`.
    pub has_more: bool,
    /// If this is set, the message is not a datagram, but makes `remote` the destination of later
    /// datagrams that have no address. The program's `connect` also reports the peer in a request
    /// on the control connection. That request alone is not enough, because a daemon that was
    /// suspended could read later datagrams before it reads the request. This message stays in
    /// order with the datagrams.
    pub sets_peer: bool,
    /// For a received SPX message, the length of each packet from which it was reassembled. Only
    /// the last packet may be shorter.
    pub packet_len: u16,
    /// The time at which a datagram for an `AF_IPX` socket arrived, in microseconds since the Unix
    /// epoch. It is 0 for other sockets, whose longer IP addresses may leave no room for it in
    /// [`Header::LEN`] bytes.
    pub arrived_at: u64,
    /// The type of service in a datagram's IPv4 header.
    pub type_of_service: u8,
    /// The time to live in a datagram's IPv4 header. `None` in an outgoing datagram means the
    /// default, and in an incoming one that it came over IPX.
    pub time_to_live: Option<NonZeroU8>,
    /// The Don't Fragment flag for an outgoing datagram's IPv4 header.
    pub dont_fragment: bool,
}

impl Header {
    /// The length of an encoded header.
    pub const LEN: usize = 64;

    /// The largest UDP payload that the node sends (RFC 1791 appendix B.2).
    pub const MAX_DATA: usize = 65_497;

    /// The largest payload of a raw IPX packet, which has no 8-byte UDP header.
    pub const MAX_RAW_DATA: usize = Self::MAX_DATA + 8;

    /// The longest SPX message.
    pub const MAX_MESSAGE: usize = 64 << 10;

    /// A header with only the peer's address.
    pub fn with_remote(remote: Address) -> Self {
        Self {
            remote: Some(remote),
            ..Self::default()
        }
    }

    /// A header that reports an error instead of a datagram.
    pub fn with_error(errno: i32) -> Self {
        Self {
            errno: errno as u8,
            ..Self::default()
        }
    }

    /// Encodes the header for the socket `key`.
    pub fn to_bytes(&self, key: SocketKey) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let (key_bytes, body) = bytes.split_at_mut(size_of::<u64>());
        key_bytes.copy_from_slice(&key.0.to_ne_bytes());
        postcard::to_slice(self, body).expect("the longest header fits");
        bytes
    }

    /// Splits a message into header and data. Returns `None` unless the message starts with a
    /// header for the socket `key`.
    pub fn parse(key: SocketKey, message: &[u8]) -> Option<(Self, &[u8])> {
        let (bytes, data) = message.split_at_checked(Self::LEN)?;
        let header = postcard::from_bytes(bytes.strip_prefix(&key.0.to_ne_bytes())?).ok()?;
        Some((header, data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_of_arrival_fits_beside_ipx_addresses() {
        let host = ipxaddress::Host::Ipx([0xff; 10].into());
        let address = Address::AfIpx(host.port(u16::MAX));
        let header = Header {
            local: Some(address),
            arrived_at: u64::MAX,
            type_of_service: u8::MAX,
            time_to_live: Some(NonZeroU8::MAX),
            ..Header::with_remote(address)
        };
        let bytes = header.to_bytes(SocketKey(7));
        assert_eq!(Header::parse(SocketKey(7), &bytes), Some((header, &[][..])));
    }

    #[test]
    fn the_longest_header_fits_and_parses_only_with_its_own_key() {
        let address = Address::Ip("[ffff::ffff]:65535".parse().unwrap());
        let header = Header {
            local: Some(address),
            errno: u8::MAX,
            type_of_service: u8::MAX,
            time_to_live: Some(NonZeroU8::MAX),
            ..Header::with_remote(address)
        };
        let message = [&header.to_bytes(SocketKey(7))[..], b"data"].concat();
        assert_eq!(
            Header::parse(SocketKey(7), &message),
            Some((header, &b"data"[..]))
        );
        assert_eq!(Header::parse(SocketKey(8), &message), None);
    }
}
