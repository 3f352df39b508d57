//! Detects when the program that owns a gateway (a TUN device for its IPX traffic) has ended.
//!
//! The gateway stays open while either of two liveness descriptors shows that the program is
//! running. One is a socket whose other end the program's children inherit, which works for a
//! server that forks into the background. The other is a pidfd, which works for a server that
//! closes all its descriptors.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use mio::{Registry, Token};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use crate::context::registry::RegistryExt;

/// A program's liveness descriptors. They come from a client, so they are not trusted.
pub(crate) struct Liveness {
    /// One end of a socket pair. The program and its children hold the other end.
    pub socket: Socket,
    /// A pidfd of the program, if the kernel supports them.
    pub process: Option<OwnedFd>,
}

impl Liveness {
    /// The socket becomes readable when its other end closes, and the pidfd when the process exits.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        std::iter::once(self.socket.as_fd()).chain(self.process.as_ref().map(AsFd::as_fd))
    }

    pub(super) fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        // Accept only a socket and a pidfd. With another kind of file, such as one on FUSE, a
        // client could make `poll` block. `domain` fails on anything but a socket.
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

    /// Removes the descriptors from epoll. Closing them would not do so, because the program's
    /// [keeper](crate::keeper) (the process that reopens its gateway after the daemon restarts) may
    /// hold duplicates.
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
