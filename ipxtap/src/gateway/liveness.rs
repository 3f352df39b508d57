//! Tells when a gateway's program has ended.
//!
//! Either of two signs keeps it alive. A socket that it inherits covers a server that forks into the
//! background, and a pidfd covers one that closes its descriptors.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use mio::{Registry, Token};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use crate::context::registry::RegistryExt;

/// The signs, as a client sent them.
pub(crate) struct Liveness {
    /// One end of a pair, whose other end the program holds.
    pub socket: Socket,
    pub process: Option<OwnedFd>,
}

impl Liveness {
    /// Each becomes readable when it no longer shows life.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        std::iter::once(self.socket.as_fd()).chain(self.process.as_ref().map(AsFd::as_fd))
    }

    pub(super) fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        // Any other kind of file could make `poll` wait for a client.
        self.socket.domain()?;
        self.process.take_if(|process| !is_pidfd(process));
        self.descriptors()
            .try_for_each(|descriptor| registry.register_readable(&descriptor, token))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.descriptors().all(|descriptor| {
            poll(
                &mut [PollFd::new(descriptor, PollFlags::POLLIN)],
                PollTimeout::ZERO,
            ) != Ok(0)
        })
    }

    /// Closing is not enough while a keeper has copies.
    pub(super) fn deregister(&self, registry: &Registry) {
        for descriptor in self.descriptors() {
            registry.deregister_fd(&descriptor);
        }
    }
}

fn is_pidfd(process: &OwnedFd) -> bool {
    let kind =
        std::fs::read_link(format!("/proc/self/fd/{}", process.as_raw_fd())).unwrap_or_default();
    ["anon_inode:[pidfd]", "pidfd:"]
        .iter()
        .any(|name| kind.to_string_lossy().starts_with(name))
}
