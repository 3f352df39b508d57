//! Requests for a socket, and the daemon's description of one.
//!
//! A socket's *pair* is the two Unix sockets that carry its data between the program and the
//! daemon. The daemon is also called the *node*. A *kernel socket* is an ordinary socket of the
//! host's kernel.

use serde::{Deserialize, Serialize};

use crate::{Address, Local, SocketKey, SocketOptions};

/// A request to open a socket. It must carry the [`FdKind::DaemonEnd`](crate::FdKind) of the
/// socket's pair.
///
/// A pair may replace a kernel socket, or carry its IPX traffic beside it. If other processes may
/// hold that kernel socket too, the request also carries the program's end of the pair, and a
/// [weak reference](crate::FdKind::WeakReference) to the kernel socket (a descriptor that
/// identifies it without keeping it open). The daemon can then give the pair to any process that
/// has the kernel socket.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    /// Identifies the socket in later requests. The [metadata](crate::SocketMetadata) of the
    /// program's end has the same key.
    pub key: SocketKey,
    /// The kind of socket, and its addresses.
    pub spec: Spec,
    /// The socket's options.
    pub options: SocketOptions,
    /// The number of [filler bytes](crate::pair::write_filler) in a connection's pair. They keep
    /// the program's end unwritable until the connection is established.
    pub filler: u32,
}

impl Open {
    /// A request with no options and no filler.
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
    /// A socket that has no port on the node at present. A
    /// [companion](crate::SocketKind::Companion) (a pair that carries a kernel socket's IPX
    /// traffic) is idle while its kernel socket is unbound, shut down, or connected to an IP peer.
    /// An `AF_IPX` datagram socket is also idle until it is bound.
    Idle,
    /// A TCP or SPX connection. The program's end becomes writable when the attempt to connect has
    /// succeeded or failed.
    Connection { local: Local, remote: Address },
    /// A TCP or SPX listener. The backlog is that of `listen`.
    Listener { local: Local, backlog: u32 },
    /// A UDP or raw IPX socket. If it is not published (see `ipx run --publish`), it receives only
    /// from hosts that it has sent to. If it is shared, other sockets may bind the same port.
    Datagram {
        local: Local,
        is_published: bool,
        is_shared: bool,
        peer: Option<Address>,
    },
}

impl Spec {
    /// The address that the socket is bound to.
    pub fn local(&self) -> Option<Local> {
        match *self {
            Self::Idle => None,
            Self::Connection { local, .. }
            | Self::Listener { local, .. }
            | Self::Datagram { local, .. } => Some(local),
        }
    }

    /// The peer that the socket is connected or connecting to.
    pub fn peer(&self) -> Option<Address> {
        match *self {
            Self::Idle | Self::Listener { .. } => None,
            Self::Connection { remote, .. } => Some(remote),
            Self::Datagram { peer, .. } => peer,
        }
    }
}

/// The current state of a socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// The socket's key.
    pub key: SocketKey,
    /// Its kind and addresses, including the port that the daemon chose.
    pub spec: Spec,
    /// The address that the socket sends from, if it has a peer and is not a raw IPX socket.
    pub source: Option<Address>,
}
