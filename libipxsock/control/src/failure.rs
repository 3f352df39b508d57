//! Why a request to the daemon fails.

use std::io;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::DecodeError;

/// Why a request failed, usually because the daemon refused it: an `errno` for C programs, and a
/// message for people.
///
/// A client that must not allocate uses `&str` for `Text`, and borrows the message from its receive
/// buffer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure<Text = String> {
    /// The `errno`.
    pub errno: i32,
    /// The cause, and the remedy if there is one.
    pub message: Text,
}

impl Failure {
    /// Creates a failure with this `errno` and message.
    pub fn new(errno: i32, message: impl ToString) -> Self {
        Self {
            errno,
            message: message.to_string(),
        }
    }

    /// The daemon gave an answer that does not match the request.
    pub fn unexpected() -> Self {
        Self::new(
            libc::EPROTO,
            "the daemon's answer does not match the request",
        )
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EIO), error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::new(Self::from_raw_os_error(failure.errno).kind(), failure)
    }
}

/// Why a request was refused or not answered. Creating this error does not allocate.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RequestError<'a> {
    /// The daemon refused the request.
    #[error("{0}")]
    Refused(Failure<&'a str>),
    /// The control connection is closed, so the request was not sent.
    #[error(
        "the daemon has closed the control connection: see its log, and start it again if it has stopped"
    )]
    ConnectionClosed,
    /// The request was sent, with a socket for its answer, but the daemon closed that socket without
    /// answering.
    #[error("the daemon dropped the request: see its log, and start it again if it has stopped")]
    Dropped,
    /// The control connection's send buffer stayed full, so nothing was sent.
    #[error("the daemon is not reading requests: is it suspended?")]
    NotSent,
    /// The request was sent and not answered in time. The daemon may still act on it.
    #[error("the daemon does not answer: is it suspended?")]
    TimedOut,
    /// The answer cannot be read.
    #[error("{0}")]
    Unreadable(#[from] DecodeError),
    /// A system call failed in this process.
    #[error("a system call failed with errno {}", .0.raw_os_error())]
    System(#[from] Errno),
}

impl RequestError<'_> {
    /// The `errno` for a C program.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(failure) => failure.errno,
            Self::ConnectionClosed | Self::Dropped | Self::NotSent | Self::TimedOut => {
                libc::ENETDOWN
            }
            Self::Unreadable(_) => libc::EPROTO,
            Self::System(errno) => errno.raw_os_error(),
        }
    }
}

impl From<RequestError<'_>> for Failure {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::System(errno) => errno.into(),
            error => Self::new(error.errno(), error),
        }
    }
}
