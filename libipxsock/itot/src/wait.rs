//! A wrapper around `poll`, and a way for another thread to interrupt it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// Polls the descriptors, and returns the ready events of each. The function may return with no
/// events even before the deadline, for example after a signal.
pub(crate) fn wait<'a>(
    entries: impl IntoIterator<Item = (BorrowedFd<'a>, PollFlags)>,
    deadline: Option<Instant>,
) -> io::Result<Vec<PollFlags>> {
    let mut entries: Vec<_> = (entries.into_iter())
        .map(|(fd, events)| PollFd::new(fd, events))
        .collect();
    let timeout = deadline.map_or(PollTimeout::NONE, |deadline| {
        let left = deadline.saturating_duration_since(Instant::now());
        // Round up, so that `poll` does not return just before the deadline and cause a busy loop.
        let millis = left
            .as_nanos()
            .div_ceil(Duration::from_millis(1).as_nanos());
        millis.try_into().unwrap_or(PollTimeout::MAX)
    });
    match poll(&mut entries, timeout) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(errno) => return Err(errno.into()),
    }
    let ready = |fd: &PollFd| fd.revents().unwrap_or(PollFlags::POLLERR);
    Ok(entries.iter().map(ready).collect())
}

pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// An eventfd with which one thread interrupts another's [`wait`].
#[derive(Debug)]
pub(crate) struct Waker(EventFd);

impl Waker {
    pub fn new() -> io::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        Ok(Self(EventFd::from_flags(flags)?))
    }

    pub fn wake(&self) {
        // The write fails only if the counter is full, and then the eventfd is readable already.
        let _ = self.0.write(1);
    }

    pub fn clear(&self) {
        // The read fails only if the counter is zero already.
        let _ = self.0.read();
    }

    pub fn poll_entry(&self) -> (BorrowedFd<'_>, PollFlags) {
        (self.0.as_fd(), PollFlags::POLLIN)
    }
}
