//! Carries out the requests of keepers, and of the programs that have one.

use std::os::fd::{AsFd, OwnedFd};

use ipxcontrol::{Attachments, Failure, KeeperId, Kept, Purpose, Use};
use socket2::{Socket, Type};

use super::{Control, Keeping, Node};
use crate::sockets::Caller;

impl Control {
    /// Makes the session at `index` a keeper's own.
    pub(super) fn keep(
        &mut self,
        node: &mut Node,
        index: usize,
        id: KeeperId,
    ) -> Result<(), Failure> {
        let session = self.unkept(index)?;
        node.sockets
            .keepers
            .add(session.user, id, &session.socket)?;
        session.keeping = Keeping::Keeper(id);
        Ok(())
    }

    /// Puts the session at `index`, and what it opens from now on, in the care of a keeper.
    pub(super) fn join(
        &mut self,
        node: &mut Node,
        index: usize,
        caller: Caller,
        id: KeeperId,
    ) -> Result<(), Failure> {
        let session = self.unkept(index)?;
        if !node.sockets.keepers.has(session.user, id) {
            return Err(Failure::new(libc::ENOENT, "that keeper has gone"));
        }
        session.keeping = Keeping::KeptBy(id);
        let owner = Caller {
            keeper: Some(id),
            ..caller
        };
        node.sockets.keepers.entrust(
            node.cx,
            owner,
            Purpose::Session,
            &Attachments::of(Use::DaemonEnd, session.socket.as_fd()),
        );
        Ok(())
    }

    fn unkept(&mut self, index: usize) -> Result<&mut super::Session, Failure> {
        Some(&mut self.sessions[index])
            .filter(|session| session.keeping == Keeping::None)
            .ok_or_else(|| Failure::new(libc::EALREADY, "the session has a keeper already"))
    }

    /// Takes over what a keeper has from an earlier daemon.
    pub(super) fn resume(
        &mut self,
        node: &mut Node,
        mut caller: Caller,
        kept: Kept,
        mut attachments: Attachments,
    ) -> Result<(), Failure> {
        let refusal = || {
            Failure::new(
                libc::EINVAL,
                "only a keeper can resume, and only descriptors",
            )
        };
        let keeper = caller.keeper.ok_or_else(refusal)?;
        caller.is_privileged &= kept.is_privileged;
        match kept.purpose {
            Purpose::Gateway { published } => {
                node.open_gateway(caller, published, attachments).map(drop)
            }
            Purpose::Session => {
                let session = OwnedFd::from(attachments.take(Use::DaemonEnd).ok_or_else(refusal)?);
                self.resume_session(node, caller.user, keeper, session.into())
            }
            Purpose::Socket(open) => node
                .sockets
                .open(node.cx, caller, &open, attachments)
                .map(drop),
        }
        .inspect_err(|failure| {
            node.cx.warnings.warn(format_args!(
                "a program of user {} is not back on the node yet: {failure}",
                caller.user
            ))
        })
    }

    fn resume_session(
        &mut self,
        node: &mut Node,
        user: u32,
        keeper: KeeperId,
        socket: Socket,
    ) -> Result<(), Failure> {
        // An accepted socket has its listener's name, and no pair of ours has a path for a name.
        if socket.r#type()? != Type::SEQPACKET || socket.local_addr()?.as_pathname().is_none() {
            return Err(Failure::new(
                libc::EINVAL,
                "that is no session of an earlier daemon",
            ));
        }
        self.admission.count(user)?;
        let index = self.insert(node.cx, socket, user, Keeping::KeptBy(keeper))?;
        self.sessions[index].has_spoken = true;
        Ok(())
    }
}
