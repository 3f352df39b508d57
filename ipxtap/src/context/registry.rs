//! Registers raw descriptors with the event loop.

use std::io;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

/// Shorthands for registering descriptors that are not mio's own types. Events are edge-triggered.
pub(crate) trait RegistryExt {
    /// Requests an event when `fd` becomes readable.
    fn register_readable(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()>;

    /// Requests an event when `fd` becomes readable or writable.
    fn register_read_write(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()>;

    /// Stops the events. Closing `fd` is not enough if another process has a copy, because epoll
    /// keeps a registration until the last copy closes.
    fn deregister_fd(&self, fd: &impl AsRawFd);
}

impl RegistryExt for Registry {
    fn register_readable(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()> {
        self.register(
            &mut SourceFd(&fd.as_raw_fd()),
            token.into(),
            Interest::READABLE,
        )
    }

    fn register_read_write(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()> {
        let both = Interest::READABLE | Interest::WRITABLE;
        self.register(&mut SourceFd(&fd.as_raw_fd()), token.into(), both)
    }

    fn deregister_fd(&self, fd: &impl AsRawFd) {
        let _ = self.deregister(&mut SourceFd(&fd.as_raw_fd()));
    }
}
