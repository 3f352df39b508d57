//! The errors that no `errno` says well.

use std::io;

/// What a listener or UDP socket reports once the daemon has closed its end.
pub(crate) fn daemon_stopped() -> io::Error {
    io::Error::new(io::ErrorKind::NetworkDown, "the daemon has stopped")
}
