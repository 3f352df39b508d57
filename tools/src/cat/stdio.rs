//! Unbuffered access to stdin and stdout. `ipx cat` uses it with every protocol.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Which descriptors [`wait_for`] found ready.
pub(super) struct Ready {
    pub stdin: bool,
    pub socket: bool,
}

/// Waits for `events` on `socket` and, if `wants_input`, for stdin.
pub(super) fn wait_for(
    wants_input: bool,
    socket: BorrowedFd,
    events: PollFlags,
    timeout: Option<Duration>,
) -> io::Result<Ready> {
    let stdin = io::stdin();
    let mut fds = [
        PollFd::new(socket, events),
        PollFd::new(stdin.as_fd(), PollFlags::POLLIN),
    ];
    let timeout = timeout.map_or(PollTimeout::NONE, |timeout| {
        timeout.try_into().unwrap_or(PollTimeout::MAX)
    });
    let count = 1 + usize::from(wants_input);
    while let Err(errno) = poll(&mut fds[..count], timeout) {
        if errno != Errno::EINTR {
            return Err(errno.into());
        }
    }
    let [socket, stdin] = fds.map(|fd| fd.any().unwrap_or(true));
    Ok(Ready { stdin, socket })
}

/// Reads stdin directly. `poll` would not see data that was waiting in the standard library's
/// buffer.
pub(super) fn read_input(buffer: &mut [u8]) -> anyhow::Result<usize> {
    nix::unistd::read(io::stdin(), buffer).context("cannot read stdin")
}

/// Writes all of `data` to stdout, bypassing the standard library's line buffer.
pub(super) fn write_output(mut data: &[u8]) -> anyhow::Result<()> {
    while !data.is_empty() {
        match nix::unistd::write(io::stdout(), data) {
            Ok(len) => data = &data[len..],
            // The reader, such as `head`, has finished. Add no `anyhow` context to this error, so
            // that `main` prints no message for it.
            Err(Errno::EPIPE) => return Err(io::Error::from(Errno::EPIPE).into()),
            Err(errno) => bail!(
                "cannot write stdout, so the transfer is incomplete: {}",
                errno.desc()
            ),
        }
    }
    Ok(())
}
