//! Errors that need a clearer message than their `errno` gives.

use std::io;

/// The error of a listener or UDP socket after the daemon has closed its end of the Unix socket
/// pair that carries the socket's data.
pub(crate) fn daemon_stopped() -> io::Error {
    io::Error::new(io::ErrorKind::NetworkDown, "the daemon has stopped")
}
