//! The stack's errors as a program gets them.

use ipxcontrol::Failure;
use ipxstack::Error;

pub(crate) fn errno(error: Error) -> i32 {
    match error {
        Error::AddressInUse => libc::EADDRINUSE,
        Error::AddressNotAvailable => libc::EADDRNOTAVAIL,
        Error::Unreachable => libc::EHOSTUNREACH,
        Error::Refused => libc::ECONNREFUSED,
        Error::Reset => libc::ECONNRESET,
        Error::TimedOut => libc::ETIMEDOUT,
        Error::TooLong => libc::EMSGSIZE,
        Error::Exhausted => libc::ENOBUFS,
        Error::WouldBlock => libc::EAGAIN,
        _ => libc::ECONNABORTED,
    }
}

/// For a call that fails at once.
pub(crate) fn failure(error: Error) -> Failure {
    match error {
        // No link leads there. Later, the same error means that the host did not answer.
        Error::Unreachable => Failure::new(libc::ENETUNREACH, error),
        _ => Failure::new(errno(error), error),
    }
}
