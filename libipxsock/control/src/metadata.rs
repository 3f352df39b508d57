//! Socket metadata: a description of a socket, encoded in the abstract address (see unix(7)) of its
//! [pair](crate::pair), the two Unix sockets that carry its data between a program and the daemon.
//!
//! The kernel keeps a socket's address across `dup`, `fork`, `exec`, `SCM_RIGHTS` and a change of
//! namespace, so every process that has the descriptor can read the metadata. One end can also read
//! the other end's metadata, even after that end has closed.

use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use rustix::net::{SocketAddrAny, SocketAddrUnix};
use serde::{Deserialize, Serialize};

use crate::{Address, Local, SocketKey, Spec, decode, encode};

/// The start of every address that encodes metadata, after the NUL byte that makes it abstract.
const PREFIX: &[u8] = b"ipxtap/";

/// The longest abstract name: the 108 bytes of `sun_path`, less the leading NUL.
const MAX_NAME: usize = 107;

/// Describes one end of a pair.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketMetadata {
    /// Identifies the socket to the daemon, and makes the abstract address unique. With
    /// `SocketKind::Closed`, it is a new random key, which serves only the second purpose.
    pub key: SocketKey,
    /// The socket's kind, and its addresses.
    pub kind: SocketKind,
}

/// The kind of a socket. Every variant except `Closed` describes a program's end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are a socket's two ends")]
pub enum SocketKind {
    /// A TCP or SPX connection that a listener accepted.
    Accepted { local: Address, remote: Address },
    /// A connection that the program opened. `local` is what the program asked for. If it has a
    /// wildcard address or port 0, only the daemon knows the actual value.
    Outgoing { local: Local, remote: Address },
    /// A listener.
    Listener(Local),
    /// A UDP or raw IPX socket.
    Datagram(Local),
    /// A companion: a pair that carries the IPX traffic of a listener or UDP socket. The program's
    /// ordinary kernel socket stays in place, and carries the IP traffic.
    Companion,
    /// The daemon's end of a connection that has ended, or whose remote peer has finished sending.
    /// The only connection error that the pair can give the program is `ECONNRESET`, so the daemon
    /// records the real reason here. `local` lets `getsockname` work after the connection ends.
    Closed {
        local: Option<Address>,
        reason: CloseReason,
    },
}

/// How a connection ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum CloseReason {
    /// The attempt to connect failed with this `errno`.
    ConnectFailed(i32),
    /// An established connection failed with this `errno`.
    Failed(i32),
    /// The program has been given all of the peer's data, so an end-of-file means an orderly close.
    Finished,
}

impl From<Spec> for SocketKind {
    fn from(spec: Spec) -> Self {
        match spec {
            Spec::Idle => Self::Companion,
            Spec::Connection { local, remote } => Self::Outgoing { local, remote },
            Spec::Listener { local, .. } => Self::Listener(local),
            Spec::Datagram { local, .. } => Self::Datagram(local),
        }
    }
}

impl SocketKind {
    /// The peer of a connection.
    pub fn remote(self) -> Option<Address> {
        match self {
            Self::Accepted { remote, .. } | Self::Outgoing { remote, .. } => Some(remote),
            _ => None,
        }
    }
}

impl SocketMetadata {
    /// Binds `socket` to the abstract address that encodes this metadata. A socket can be bound
    /// only once.
    pub fn attach(&self, socket: BorrowedFd) -> rustix::io::Result<()> {
        rustix::net::bind(socket, &self.address()?)
    }

    /// Encodes the metadata as an abstract address.
    pub fn address(&self) -> rustix::io::Result<SocketAddrUnix> {
        let bytes = encode(self);
        let name: ArrayVec<u8, MAX_NAME> = PREFIX.iter().chain(&bytes).copied().collect();
        SocketAddrUnix::new_abstract_name(&name)
    }

    /// Reads the metadata of `socket`, if it is an end of one of our pairs.
    pub fn of(socket: BorrowedFd) -> Option<Self> {
        Self::in_address(rustix::net::getsockname(socket).ok()?)
    }

    /// Reads the metadata of the other end of the pair.
    pub fn of_peer(socket: BorrowedFd) -> Option<Self> {
        Self::in_address(rustix::net::getpeername(socket).ok()??)
    }

    /// Decodes the metadata in an address, if it contains any.
    pub fn in_address(address: SocketAddrAny) -> Option<Self> {
        let address = SocketAddrUnix::try_from(address).ok()?;
        decode(address.abstract_name()?.strip_prefix(PREFIX)?).ok()
    }

    /// Reads only the key, from an abstract name as `/proc/net/unix` shows it. That file shows each
    /// NUL as `@`, which corrupts the rest of the metadata, but the key comes first, and its
    /// encoding has no NUL.
    pub fn key_in_name(name: &[u8]) -> Option<SocketKey> {
        let (_version, metadata) = name.strip_prefix(PREFIX)?.split_first()?;
        Some(postcard::take_from_bytes(metadata).ok()?.0)
    }
}

impl CloseReason {
    /// Reads the reason that the daemon has recorded on its end of the pair, if there is one.
    pub fn of(program_end: BorrowedFd) -> Option<Self> {
        match SocketMetadata::of_peer(program_end)?.kind {
            SocketKind::Closed { reason, .. } => Some(reason),
            _ => None,
        }
    }

    /// The error to report, if there is one.
    pub fn errno(self) -> Option<i32> {
        match self {
            Self::ConnectFailed(errno) | Self::Failed(errno) => Some(errno),
            Self::Finished => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_metadata_fits_an_abstract_address() {
        let address = "[ffff::ffff]:65535".parse().unwrap();
        let metadata = SocketMetadata {
            key: SocketKey(u64::MAX),
            kind: SocketKind::Outgoing {
                local: Local::Ip {
                    address,
                    v6_only: true,
                },
                remote: Address::Ip(address),
            },
        };
        let address = metadata.address().unwrap().into();
        assert_eq!(SocketMetadata::in_address(address), Some(metadata));
    }
}
