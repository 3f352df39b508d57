//! The messages between the daemon and a keeper.
//!
//! A keeper is a process that stores duplicates of the daemon's descriptors for one program, so
//! that the program's servers survive a restart of the daemon. The daemon sends the keeper a
//! [`KeptItem`] for each control connection, listener, datagram socket or gateway. TCP and SPX
//! connections are not kept. Each item includes the daemon's end of a Unix socket whose other end
//! the program holds. While the keeper has a duplicate, the program's end does not hang up, even
//! if the daemon exits. The keeper passes the duplicates to the next daemon.

use std::ffi::OsStr;

use serde::{Deserialize, Serialize};

use crate::Open;

/// Identifies a keeper among those of one user. The id stays the same across restarts of the
/// daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeeperId(pub u64);

impl KeeperId {
    /// The environment variable that holds the id of a program's keeper.
    pub const VARIABLE: &str = "IPX_KEEPER";

    /// Reads the variable's text.
    pub fn parse(text: impl AsRef<OsStr>) -> Option<Self> {
        text.as_ref().to_str()?.parse().ok().map(Self)
    }
}

/// A message that describes the descriptors attached to it, so that the next daemon can serve them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptItem {
    /// What the descriptors belong to.
    pub kind: KeptKind,
    /// Whether the process that opened the descriptors had the right to use ports under 1024 in the
    /// daemon's stack. The next daemon grants no more than that.
    pub is_privileged: bool,
}

/// The things that can be kept.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeptKind {
    /// A program's control connection, attached as a [`FdKind::DaemonEnd`](crate::FdKind).
    ControlConnection,
    /// A listener or a datagram socket. The value is the request that would open it again, and that
    /// request's descriptors are attached to the message.
    Socket(Box<Open>),
    /// A gateway (a TUN device that connects the kernel to IPX), with the descriptors of
    /// [`Request::Gateway`](crate::Request).
    Gateway {
        /// The ports that peers may reach. An empty list means every port that the node does not
        /// use, and `[0]` means none.
        published: Vec<u16>,
    },
}
