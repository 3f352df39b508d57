//! The abstract name that a descriptor carries, by which any holder can recognise it.
//!
//! The kernel keeps a socket's name across `dup`, `fork`, `exec`, `SCM_RIGHTS` and a change of
//! namespace, and shows it to the peer even after the socket has closed.

use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use rustix::net::{SocketAddrAny, SocketAddrUnix};
use serde::{Deserialize, Serialize};

use crate::{Address, Local, SocketKey, Spec, decode, encode};

/// What follows the NUL that makes a name abstract.
const PREFIX: &[u8] = b"ipxtap/";

/// The longest abstract name.
const MAX_NAME: usize = 107;

/// What a descriptor is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketMetadata {
    /// The socket's key. It also makes the label unique.
    pub key: SocketKey,
    /// Its kind, and its addresses.
    pub kind: SocketKind,
}

/// The kinds of descriptor. All but the last are a program's end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are a socket's two ends")]
pub enum SocketKind {
    /// A TCP or SPX connection that a listener accepted.
    Accepted { local: Address, remote: Address },
    /// One that the program opened. The daemon chooses what `local` leaves open.
    Outgoing { local: Local, remote: Address },
    /// A listener.
    Listener(Local),
    /// A UDP or raw IPX socket.
    Datagram(Local),
    /// The node's side of a listener or a UDP socket of the kernel's.
    Companion,
    /// The daemon's end of a connection that has ended. The kernel can report no more than
    /// `ECONNRESET` on a pair, so the rest is left here.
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
    /// It was broken off with this `errno`.
    Failed(i32),
    /// The program has been given all that the peer sent, so its end-of-file is a true one.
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
    /// Names `socket` with this label. A socket can be named only once.
    pub fn attach(&self, socket: BorrowedFd) -> rustix::io::Result<()> {
        rustix::net::bind(socket, &self.address()?)
    }

    /// The label as a socket address.
    pub fn address(&self) -> rustix::io::Result<SocketAddrUnix> {
        let bytes = encode(self);
        let name: ArrayVec<u8, MAX_NAME> = PREFIX.iter().chain(&bytes).copied().collect();
        SocketAddrUnix::new_abstract_name(&name)
    }

    /// The label of a descriptor, if it is one of ours.
    pub fn of(socket: BorrowedFd) -> Option<Self> {
        Self::in_address(rustix::net::getsockname(socket).ok()?)
    }

    /// The label of the other end of its pair.
    pub fn of_peer(socket: BorrowedFd) -> Option<Self> {
        Self::in_address(rustix::net::getpeername(socket).ok()??)
    }

    /// The label in a socket's address, if it is one.
    pub fn in_address(address: SocketAddrAny) -> Option<Self> {
        let address = SocketAddrUnix::try_from(address).ok()?;
        decode(address.abstract_name()?.strip_prefix(PREFIX)?).ok()
    }
}

impl CloseReason {
    /// How the connection of a program's end has ended, if the daemon has said.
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
    fn the_longest_label_fits_a_socket_name() {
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
