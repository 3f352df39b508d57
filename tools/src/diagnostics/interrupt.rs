//! Waits for a socket or for Ctrl-C, so that a command can print its summary before it exits.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

/// A descriptor that becomes readable on SIGINT or SIGTERM.
pub struct Interrupt(OwnedFd);

#[derive(PartialEq, Eq)]
pub enum WaitResult {
    Readable,
    TimedOut,
    Interrupted,
}

impl Interrupt {
    /// Stops SIGINT and SIGTERM from ending the process, so that `wait` can report them.
    pub fn catch() -> nix::Result<Self> {
        ipxtap::signalfd_for_sigint_and_sigterm().map(Self)
    }

    /// Waits until `socket` is readable, SIGINT or SIGTERM arrives, or `timeout` passes. It may
    /// also report `TimedOut` early, if another signal interrupts the system call.
    pub fn wait(&self, socket: impl AsFd, timeout: Option<Duration>) -> nix::Result<WaitResult> {
        let mut both =
            [self.0.as_fd(), socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut both, timeout.map(Into::into), None) {
            Ok(0) | Err(Errno::EINTR) => Ok(WaitResult::TimedOut),
            Ok(_) if both[0].any() == Some(true) => Ok(WaitResult::Interrupted),
            result => result.map(|_| WaitResult::Readable),
        }
    }
}
