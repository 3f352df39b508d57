//! Shows the progress of a file transfer on the terminal.

use std::io;
use std::os::fd::AsFd;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::stat::{SFlag, fstat};
use nix::unistd::{Whence, isatty, lseek};

/// The progress bars. At most one is visible, and only if stderr is a terminal.
pub(super) struct Progress {
    pub sent: ProgressBar,
    pub received: ProgressBar,
}

impl Progress {
    /// Shows the bytes sent if stdin is a regular file with data left, or else the bytes received
    /// if stdout is a regular file.
    pub fn new() -> Self {
        let (mut sent, mut received) = (ProgressBar::hidden(), ProgressBar::hidden());
        match (bytes_left(io::stdin()), bytes_left(io::stdout())) {
            (Some(len @ 1..), _) => {
                sent = bar(
                    Some(len),
                    "{bytes} of {total_bytes} sent {wide_bar} {bytes_per_sec}, {eta} left",
                )
            }
            (_, Some(_)) => received = bar(None, "{bytes} received, {bytes_per_sec}"),
            _ => {}
        }
        Self { sent, received }
    }

    /// Runs `write`, which writes to stdout. If stdout is a terminal, the bar is hidden meanwhile.
    pub fn suspend_for<T>(&self, write: impl FnOnce() -> T) -> T {
        match !self.sent.is_hidden() && isatty(io::stdout()) == Ok(true) {
            true => self.sent.suspend(write),
            false => write(),
        }
    }
}

/// Creates a bar that keeps its last position when dropped, so that a failed transfer does not look
/// complete.
fn bar(len: Option<u64>, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    len.map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_finish(ProgressFinish::Abandon)
}

/// The number of bytes after the current offset, or `None` if `file` is not a regular file.
pub(super) fn bytes_left(file: impl AsFd) -> Option<u64> {
    let status = fstat(&file)
        .ok()
        .filter(|status| status.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFREG.bits())?;
    Some((status.st_size - lseek(&file, 0, Whence::SeekCur).ok()?).max(0) as u64)
}
