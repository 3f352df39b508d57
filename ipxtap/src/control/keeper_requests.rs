//! Handles the requests of keepers, and of programs that have a keeper.
//!
//! A [keeper](crate::keeper) is a process that stores a program's sockets while the daemon
//! restarts.

use std::os::fd::{AsFd, OwnedFd};

use ipxcontrol::{Attachments, Failure, FdKind, KeeperId, KeptItem, KeptKind};
use socket2::{Socket, Type};

use super::{Control, KeeperRole, RequestHandler};
use crate::sockets::Requester;

impl Control {
    /// Records that the client on the control connection at `index` is the keeper `id`.
    pub(super) fn register_keeper(
        &mut self,
        handler: &mut RequestHandler,
        index: usize,
        id: KeeperId,
    ) -> Result<(), Failure> {
        let connection = self.connection_without_keeper(index)?;
        handler
            .sockets
            .keepers
            .add(connection.user, id, &connection.socket)?;
        connection.keeper_role = KeeperRole::Keeper(id);
        Ok(())
    }

    /// Gives the keeper `id` a duplicate of the daemon's end of the control connection at `index`.
    /// From now on, the keeper also gets the daemon's descriptors for every listener, datagram
    /// socket and gateway that is opened through that connection.
    pub(super) fn assign_keeper(
        &mut self,
        handler: &mut RequestHandler,
        index: usize,
        requester: Requester,
        id: KeeperId,
    ) -> Result<(), Failure> {
        let connection = self.connection_without_keeper(index)?;
        if !handler.sockets.keepers.has(connection.user, id) {
            return Err(Failure::new(libc::ENOENT, "that keeper has gone"));
        }
        connection.keeper_role = KeeperRole::KeptBy(id);
        let owner = Requester {
            keeper: Some(id),
            ..requester
        };
        handler.sockets.keepers.send_to_keeper(
            handler.cx,
            owner,
            KeptKind::ControlConnection,
            &Attachments::of(FdKind::DaemonEnd, connection.socket.as_fd()),
        );
        Ok(())
    }

    fn connection_without_keeper(
        &mut self,
        index: usize,
    ) -> Result<&mut super::Connection, Failure> {
        Some(&mut self.connections[index])
            .filter(|connection| connection.keeper_role == KeeperRole::None)
            .ok_or_else(|| {
                Failure::new(
                    libc::EALREADY,
                    "the control connection already has a keeper",
                )
            })
    }

    /// Starts serving the descriptors that a keeper received from an earlier daemon.
    pub(super) fn resume(
        &mut self,
        handler: &mut RequestHandler,
        mut requester: Requester,
        kept: KeptItem,
        mut attachments: Attachments,
    ) -> Result<(), Failure> {
        let refusal = || {
            Failure::new(
                libc::EINVAL,
                "a request to resume must come from a keeper, with the stored descriptors",
            )
        };
        let keeper = requester.keeper.ok_or_else(refusal)?;
        // A server that has dropped privilege must not get it back through its keeper. So the item
        // is privileged (may use ports under 1024) only if the keeper is, and if the item also
        // was when the keeper stored it.
        requester.is_privileged &= kept.is_privileged;
        match kept.kind {
            KeptKind::Gateway { published } => handler
                .open_gateway(requester, published, attachments)
                .map(drop),
            KeptKind::ControlConnection => {
                let connection =
                    OwnedFd::from(attachments.take(FdKind::DaemonEnd).ok_or_else(refusal)?);
                self.resume_connection(handler, requester.user, keeper, connection.into())
            }
            KeptKind::Socket(open) => handler
                .sockets
                .open(handler.cx, requester, &open, attachments)
                .map(drop),
        }
        .inspect_err(|failure| {
            handler.cx.warnings.warn(format_args!(
                "a program of user {} is not back on the node yet: {failure}",
                requester.user
            ))
        })
    }

    /// Adopts `socket`, an earlier daemon's end of a program's control connection.
    fn resume_connection(
        &mut self,
        handler: &mut RequestHandler,
        user: u32,
        keeper: KeeperId,
        socket: Socket,
    ) -> Result<(), Failure> {
        // Only a connection accepted on a control socket has a path as its address. The socket
        // pairs that carry programs' data have abstract addresses.
        if socket.r#type()? != Type::SEQPACKET || socket.local_addr()?.as_pathname().is_none() {
            return Err(Failure::new(
                libc::EINVAL,
                "that is not a control connection of an earlier daemon",
            ));
        }
        self.admission.count_connection(user)?;
        let index = self.insert(handler.cx, socket, user, KeeperRole::KeptBy(keeper))?;
        // The program sent its requests to the earlier daemon. Without this flag, its disconnect
        // would make us warn that it has left without a request.
        self.connections[index].has_sent_request = true;
        Ok(())
    }
}
