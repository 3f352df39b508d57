//! What outlasts a daemon.
//!
//! A keeper is a process that holds copies of the daemon's descriptors for some programs. The daemon
//! sends it each as a [`KeptItem`], on the keeper's session. When the daemon has gone, the programs'
//! ends stay open, and the keeper hands the copies to the next daemon.

use std::ffi::OsStr;

use serde::{Deserialize, Serialize};

use crate::Open;

/// Names a keeper among those of its user. It is the same with every daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeeperId(pub u64);

impl KeeperId {
    /// The variable that tells a program of its keeper.
    pub const VARIABLE: &str = "IPX_KEEPER";

    /// Reads the variable's text.
    pub fn parse(text: impl AsRef<OsStr>) -> Option<Self> {
        text.as_ref().to_str()?.parse().ok().map(Self)
    }
}

/// What the next daemon must know of the descriptors that come with it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptItem {
    /// What they are.
    pub kind: KeptKind,
    /// Whether the process that opened it had the right to low ports.
    pub is_privileged: bool,
}

/// The things that can be kept.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeptKind {
    /// A program's session, as a [`FdKind::DaemonEnd`](crate::FdKind).
    ControlConnection,
    /// A listener or a datagram socket, with the descriptors of the request that would open it again.
    Socket(Box<Open>),
    /// A gateway, with the descriptors of [`Request::Gateway`](crate::Request).
    Gateway {
        /// As in that request.
        published: Vec<u16>,
    },
}
