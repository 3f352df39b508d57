//! Tells the loop which descriptors to wait for.

use std::io;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

/// mio's calls, for descriptors that are not of its own types.
pub(crate) trait RegistryExt {
    /// Asks for an event when `fd` has input.
    fn register_readable(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()>;

    /// Asks for one when it has room for output, too.
    fn register_read_write(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()>;

    /// Closing does the same, but only if no other process has a copy.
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
