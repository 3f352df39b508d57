//! The keepers that are connected to the daemon, and the descriptors that it sends them.
//!
//! A [keeper](crate::keeper) is a process that stores a program's sockets while the daemon
//! restarts.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Attachments, Failure, KeeperId, KeptItem, KeptKind, passing};
use socket2::Socket;

use super::common::accounts::Requester;
use crate::context::Context;

/// The control connection of each keeper, by uid and keeper id. The map needs no limit of its own,
/// because the daemon limits the number of control connections.
#[derive(Default)]
pub(crate) struct Keepers {
    connections: HashMap<(u32, KeeperId), Socket>,
}

impl Keepers {
    pub fn add(&mut self, user: u32, id: KeeperId, connection: &Socket) -> Result<(), Failure> {
        if self.has(user, id) {
            return Err(Failure::new(libc::EEXIST, "another keeper has that id"));
        }
        self.connections.insert((user, id), connection.try_clone()?);
        Ok(())
    }

    pub fn has(&self, user: u32, id: KeeperId) -> bool {
        self.connections.contains_key(&(user, id))
    }

    pub fn remove(&mut self, user: u32, id: KeeperId) {
        self.connections.remove(&(user, id));
    }

    /// Drops the connection to every keeper, because the daemon is stopping. Once its connection
    /// closes, a keeper answers its program's requests in the daemon's place.
    pub(crate) fn disconnect_all(&mut self) {
        self.connections.clear();
    }

    /// Sends duplicates of `attachments`, such as a socket's descriptors, to the keeper of `owner`,
    /// if there is one. They replace what the keeper has stored for the same socket.
    pub fn send_to_keeper(
        &self,
        cx: &mut Context,
        owner: Requester,
        kind: KeptKind,
        attachments: &Attachments<BorrowedFd>,
    ) {
        let Some(connection) = owner
            .keeper
            .and_then(|id| self.connections.get(&(owner.user, id)))
        else {
            return;
        };
        let kept = KeptItem {
            kind,
            is_privileged: owner.is_privileged,
        };
        if let Err(error) = passing::send_message(connection.as_fd(), &kept, attachments) {
            cx.warnings.warn(format_args!(
                "a socket of user {} will not outlast this daemon, since sending it to its keeper failed: {error}",
                owner.user
            ));
        }
    }
}
