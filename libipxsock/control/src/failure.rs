//! The error that crosses a session.

use std::io;

use serde::{Deserialize, Serialize};

/// Why a request failed: a number for C programs, and words for people.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The `errno`.
    pub errno: i32,
    /// The cause, and the remedy if there is one.
    pub message: String,
}

impl Failure {
    /// A failure in words of its own.
    pub fn new(errno: i32, message: impl ToString) -> Self {
        Self {
            errno,
            message: message.to_string(),
        }
    }

    /// The daemon gave an answer that does not go with the request.
    pub fn unexpected() -> Self {
        Self::new(libc::EPROTO, "the daemon's answer does not fit the request")
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EIO), error)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::new(Self::from_raw_os_error(failure.errno).kind(), failure)
    }
}
