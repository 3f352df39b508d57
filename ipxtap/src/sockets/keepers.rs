//! The keepers that are connected, and what is sent to them.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Attachments, Failure, KeeperId, Kept, Purpose, passing};
use socket2::Socket;

use super::{Caller, Context};

/// Each has a session, which bounds their number.
#[derive(Default)]
pub(crate) struct Keepers {
    sessions: HashMap<(u32, KeeperId), Socket>,
}

impl Keepers {
    pub fn add(&mut self, user: u32, id: KeeperId, session: &Socket) -> Result<(), Failure> {
        if self.has(user, id) {
            return Err(Failure::new(libc::EEXIST, "another keeper has that number"));
        }
        self.sessions.insert((user, id), session.try_clone()?);
        Ok(())
    }

    pub fn has(&self, user: u32, id: KeeperId) -> bool {
        self.sessions.contains_key(&(user, id))
    }

    pub fn remove(&mut self, user: u32, id: KeeperId) {
        self.sessions.remove(&(user, id));
    }

    /// Lets them all take over.
    pub(super) fn dismiss(&mut self) {
        self.sessions.clear();
    }

    /// Gives copies of `attachments` to the keeper of `owner`, if there is one. They replace any
    /// that it has of the same pair.
    pub fn entrust(
        &self,
        cx: &mut Context,
        owner: Caller,
        purpose: Purpose,
        attachments: &Attachments<BorrowedFd>,
    ) {
        let Some(session) = owner
            .keeper
            .and_then(|id| self.sessions.get(&(owner.user, id)))
        else {
            return;
        };
        let kept = Kept {
            purpose,
            is_privileged: owner.is_privileged,
        };
        if let Err(error) = passing::send_message(session.as_fd(), &kept, attachments) {
            cx.warnings.warn(format_args!(
                "a socket of user {} will not outlast this daemon, since its keeper does not take it: {error}",
                owner.user
            ));
        }
    }
}
