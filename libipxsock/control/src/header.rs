//! What goes before each datagram and SPX message on a pair, and with each accepted connection.

use serde::{Deserialize, Serialize};

use crate::{Address, SocketKey};

/// The addresses of one datagram or accepted connection.
///
/// On the pair it starts with the socket's key. That tells it from bare data, which a connected
/// socket gets from writers that the library cannot see.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The peer. None, in a datagram to send, means the connected one.
    pub remote: Option<Address>,
    /// The address that it arrived at.
    pub local: Option<Address>,
    /// If not 0, there is no datagram: the socket has this error to report.
    pub errno: u8,
    /// The type of a raw IPX packet, or the datastream type of an SPX message.
    pub packet_type: u8,
    /// Whether IPXF may carry a raw IPX packet.
    pub may_fragment: bool,
    /// The SPX message, or the datagram sent with `MSG_MORE`, goes on after this.
    pub has_more: bool,
    /// There is no datagram: those that follow and name no peer are for `remote`. The request to
    /// connect says so too, but a daemon that was stopped would find the datagrams first.
    pub sets_peer: bool,
}

impl Header {
    /// Its length on the pair.
    pub const LEN: usize = 64;

    /// The most data in a datagram that the node sends itself (RFC 1791 appendix B.2).
    pub const MAX_DATA: usize = 65_497;

    /// The most in a raw IPX packet, which has no UDP header.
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

    /// One that reports an error in place of a datagram.
    pub fn with_error(errno: i32) -> Self {
        Self {
            errno: errno as u8,
            ..Self::default()
        }
    }

    /// Its bytes on the pair of the socket `key`.
    pub fn to_bytes(&self, key: SocketKey) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let (mark, body) = bytes.split_at_mut(size_of::<u64>());
        mark.copy_from_slice(&key.0.to_ne_bytes());
        postcard::to_slice(self, body).expect("the longest header fits");
        bytes
    }

    /// Splits a message into header and data, if it has a header.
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
    fn the_longest_header_fits_and_belongs_to_one_socket() {
        let address = Address::Ip("[ffff::ffff]:65535".parse().unwrap());
        let header = Header {
            local: Some(address),
            errno: u8::MAX,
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
