//! What outlasts a daemon.
//!
//! A keeper is a process that holds copies of the daemon's descriptors for some programs. The daemon
//! sends it each as a [`Kept`], on the keeper's session. When the daemon has gone, the programs'
//! ends stay open, and the keeper hands the copies to the next daemon.

use std::ffi::OsStr;

use serde::{Deserialize, Serialize};

use crate::{Address, Setting};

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

/// What the next daemon must know of some descriptors. The first is always the daemon's end of a pair.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    /// What they are.
    pub purpose: Purpose,
    /// Whether the process that opened it had the right to low ports.
    pub is_privileged: bool,
}

/// The things that can be kept. A socket's addresses are in its label.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are those of the opening request")]
pub enum Purpose {
    /// A program's session.
    Session,
    /// A listener, and then its kernel socket.
    Listener {
        backlog: u32,
        settings: Vec<Setting>,
    },
    /// A datagram socket, and then its kernel socket.
    Datagram {
        is_published: bool,
        is_shared: bool,
        peer: Option<Address>,
    },
    /// A gateway's lifeline, its device, and then its program's pidfd.
    Gateway { published: Vec<u16> },
}
