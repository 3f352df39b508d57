//! The addresses that go before each datagram, and with each accepted connection.

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use serde::{Deserialize, Serialize};
use socket2::SockRef;

use crate::{Address, SocketKey, passing};

/// The addresses of one datagram or accepted connection.
///
/// On the pair it starts with the socket's key. That tells it from bare data, which a connected UDP
/// socket gets from writers that the library cannot see, such as C's stdio.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// The peer. None, in a datagram to send, means the connected one.
    pub remote: Option<Address>,
    /// The address that it arrived at, or is to be sent from.
    pub local: Option<Address>,
    /// The kernel's interface for an IP peer, or 0.
    pub interface: u32,
    /// If not 0, there is no datagram: the socket has this error to report.
    pub errno: u8,
    /// The type of a plain IPX packet, or the datastream type of an SPX message.
    pub packet_type: u8,
    /// Whether IPXF may carry a plain IPX packet.
    pub may_fragment: bool,
    /// The SPX message goes on after this.
    pub is_part: bool,
    /// What `accept` must take off the connection.
    pub receipt: Option<Receipt>,
}

/// Makes a connection reset its peer if it is closed before a program has accepted it, which
/// happens when its listener closes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Receipt {
    /// One of the node's holds a byte, which would be left unread.
    Byte,
    /// One of the kernel's has a linger of 0.
    Linger,
}

impl Receipt {
    /// Makes it an ordinary connection.
    pub fn take(self, connection: BorrowedFd) -> io::Result<()> {
        match self {
            Self::Byte => passing::receive(connection, &mut [0], libc::MSG_DONTWAIT).map(drop),
            Self::Linger => SockRef::from(&connection).set_linger(None),
        }
    }
}

impl Envelope {
    /// Its length on the pair.
    pub const LEN: usize = 64;

    /// The most data in a datagram that the node sends itself (RFC 1791 appendix B.2).
    pub const MAX_DATA: usize = 65_497;

    /// The most in a plain IPX packet, which has no UDP header.
    pub const MAX_PLAIN_DATA: usize = Self::MAX_DATA + 8;

    /// The longest SPX message.
    pub const MAX_MESSAGE: usize = 64 << 10;

    /// An envelope with only the peer's address.
    pub fn with_remote(remote: Address) -> Self {
        let interface = match remote {
            Address::Ip(SocketAddr::V6(address)) => address.scope_id(),
            _ => 0,
        };
        Self {
            remote: Some(remote),
            interface,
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
    pub fn seal(&self, key: SocketKey) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let (mark, body) = bytes.split_at_mut(size_of::<u64>());
        mark.copy_from_slice(&key.0.to_ne_bytes());
        postcard::to_slice(self, body).expect("the longest envelope fits");
        bytes
    }

    /// Splits a message into envelope and data, if it has an envelope.
    pub fn open(key: SocketKey, message: &[u8]) -> Option<(Self, &[u8])> {
        let (bytes, data) = message.split_at_checked(Self::LEN)?;
        let mut envelope: Self =
            postcard::from_bytes(bytes.strip_prefix(&key.0.to_ne_bytes())?).ok()?;
        // Serde leaves out the scope, without which a link-local address means nothing.
        if let Some(Address::Ip(SocketAddr::V6(remote))) = &mut envelope.remote
            && (remote.ip().is_unicast_link_local() || remote.ip().is_multicast())
        {
            remote.set_scope_id(envelope.interface);
        }
        Some((envelope, data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_envelope_keeps_its_scope() {
        let remote = Address::Ip("[fe80::1%4294967295]:65535".parse().unwrap());
        let envelope = Envelope {
            local: Some(Address::Ip("[fe80::2]:65535".parse().unwrap())),
            errno: u8::MAX,
            receipt: Some(Receipt::Linger),
            ..Envelope::with_remote(remote)
        };
        let message = [&envelope.seal(SocketKey(7))[..], b"data"].concat();
        assert_eq!(
            Envelope::open(SocketKey(7), &message),
            Some((envelope, &b"data"[..]))
        );
        assert_eq!(Envelope::open(SocketKey(8), &message), None);
    }
}
