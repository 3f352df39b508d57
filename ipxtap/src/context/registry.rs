//! Tells the loop which descriptors to wait for.

use std::io;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

/// mio's calls, for descriptors that are not of its own types.
pub(crate) trait Watching {
    /// Asks for an event when `fd` has input.
    fn watch(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()>;

    /// Asks for one when it has room for output, too.
    fn watch_both_ways(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()>;

    /// Closing does the same, but only if no other process has a copy.
    fn unwatch(&self, fd: &impl AsRawFd);
}

impl Watching for Registry {
    fn watch(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()> {
        self.register(
            &mut SourceFd(&fd.as_raw_fd()),
            token.into(),
            Interest::READABLE,
        )
    }

    fn watch_both_ways(&self, fd: &impl AsRawFd, token: impl Into<Token>) -> io::Result<()> {
        let both = Interest::READABLE | Interest::WRITABLE;
        self.register(&mut SourceFd(&fd.as_raw_fd()), token.into(), both)
    }

    fn unwatch(&self, fd: &impl AsRawFd) {
        let _ = self.deregister(&mut SourceFd(&fd.as_raw_fd()));
    }
}
