//! The keepers that are connected, and what is sent to them.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use hashlink::LruCache;
use ipxcontrol::{Failure, KeeperId, Kept, Purpose, encode, passing};
use ipxstack::Instant;
use socket2::Socket;

use super::{Caller, Context};

/// How long a keeper may take to close its copy of a kernel socket.
const CLOSING_TIME: Duration = Duration::from_secs(2);

/// How many closed ports are remembered for that long.
const MAX_CLOSING: usize = 4096;

/// Each has a session, which bounds their number.
pub(crate) struct Keepers {
    sessions: HashMap<(u32, KeeperId), Socket>,
    closed_at: LruCache<u16, Instant>,
}

impl Keepers {
    pub(super) fn new() -> Self {
        Self {
            sessions: HashMap::new(),
            closed_at: LruCache::new(MAX_CLOSING),
        }
    }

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

    /// Gives copies of `descriptors` to the keeper of `owner`, if there is one. They replace any
    /// that it has of the same pair.
    pub fn entrust(
        &self,
        cx: &mut Context,
        owner: Caller,
        purpose: Purpose,
        descriptors: &[BorrowedFd],
    ) {
        let Some(session) = owner
            .keeper
            .and_then(|id| self.sessions.get(&(owner.user, id)))
        else {
            return;
        };
        let kept = encode(&Kept {
            purpose,
            is_privileged: owner.is_privileged,
        });
        if let Err(error) = passing::send(session.as_fd(), &kept, descriptors, libc::MSG_DONTWAIT) {
            cx.warnings.warn(format_args!(
                "a socket of user {} will not outlast this daemon, since its keeper does not take it: {error}",
                owner.user
            ));
        }
    }

    /// Notes that the daemon has closed a kernel socket of which a keeper has a copy.
    pub(super) fn note_closed(&mut self, port: u16, now: Instant) {
        self.closed_at.insert(port, now);
    }

    /// Whether a keeper may hold `port` for a moment more.
    pub fn is_closing(&self, port: u16, now: Instant) -> bool {
        self.closed_at
            .peek(&port)
            .is_some_and(|&closed| now < closed + CLOSING_TIME)
    }
}
