//! Errors that need a clearer message than their `errno` gives.

use std::io;

/// The error of a listener or UDP socket after the daemon has closed its end.
pub(crate) fn daemon_stopped() -> io::Error {
    io::Error::new(io::ErrorKind::NetworkDown, "the daemon has stopped")
}
