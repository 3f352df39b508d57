//! What a client wants a socket to be, and what the daemon says that it is.

use serde::{Deserialize, Serialize};

use crate::{Address, Local, SocketKey, SocketOptions};

/// Asks for a socket. It brings the [`FdKind::DaemonEnd`](crate::FdKind) of the socket's pair.
///
/// If the socket belongs to one of the kernel's, it also brings a weak reference to that, and the
/// program's end, so that any process which holds the kernel's socket can ask for the pair.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    /// The key in the label of the program's end.
    pub key: SocketKey,
    /// What it is to be.
    pub spec: Spec,
    /// Its options.
    pub options: SocketOptions,
    /// The length of a connection's [`filler`](crate::pair::write_filler).
    pub filler: u32,
}

impl Open {
    /// A request with no options and no plug.
    pub fn new(key: SocketKey, spec: Spec) -> Self {
        Self {
            key,
            spec,
            options: SocketOptions::new(),
            filler: 0,
        }
    }
}

/// What a socket does on the node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their variant")]
pub enum Spec {
    /// Nothing for now: its kernel socket is unbound, shut down, or connected to an IP peer.
    Idle,
    /// A TCP or SPX connection. The program's end becomes writable when the attempt has ended.
    Connection { local: Local, remote: Address },
    /// A TCP or SPX listener. The backlog is that of `listen`.
    Listener { local: Local, backlog: u32 },
    /// A UDP or raw IPX socket. Unless it is published, it hears only from hosts that it has sent
    /// to. If it is shared, others may bind its port too.
    Datagram {
        local: Local,
        is_published: bool,
        is_shared: bool,
        peer: Option<Address>,
    },
}

impl Spec {
    /// What it is bound to.
    pub fn local(&self) -> Option<Local> {
        match *self {
            Self::Idle => None,
            Self::Connection { local, .. }
            | Self::Listener { local, .. }
            | Self::Datagram { local, .. } => Some(local),
        }
    }

    /// Whom it is connected to, or connecting.
    pub fn peer(&self) -> Option<Address> {
        match *self {
            Self::Idle | Self::Listener { .. } => None,
            Self::Connection { remote, .. } => Some(remote),
            Self::Datagram { peer, .. } => peer,
        }
    }
}

/// A socket as it is now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Its key.
    pub key: SocketKey,
    /// What it does, with the port that it got.
    pub spec: Spec,
    /// The address that it sends from, if it has a peer.
    pub source: Option<Address>,
}
