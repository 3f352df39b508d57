//! Maps the stack's errors to `errno` values.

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

/// The error for a request that fails immediately.
pub(crate) fn failure(error: Error) -> Failure {
    match error {
        // An immediate `Unreachable` means that there is no route. A later one usually comes from
        // an ICMP error or from a host that did not answer ARP, and becomes `EHOSTUNREACH`.
        Error::Unreachable => Failure::new(libc::ENETUNREACH, error),
        _ => Failure::new(errno(error), error),
    }
}
