//! Reads datagrams from a pair. Each is preceded by a [`Header`], which carries its addresses or an
//! error.
//!
//! The [crate root](crate) defines *pair* and *key*.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use ipxcontrol::{Header, SocketKey};
use rustix::net::{RecvFlags, recv};

use crate::sys::message::Incoming;
use crate::sys::result::{CallError, Result, fail};

/// Receives a datagram into `message`, and returns its header and length. Returns `None` if the
/// pair has hung up.
pub fn receive(
    pair_fd: BorrowedFd,
    key: SocketKey,
    message: &mut Incoming,
    call_flags: c_int,
) -> Result<Option<(Header, isize)>> {
    let mut bytes = [0; Header::LEN];
    let mut read = || message.receive_with_header(pair_fd, &mut bytes, call_flags);
    let len = match read() {
        // The pair is reset if the daemon's end is closed with data unread. The kernel reports the
        // reset ahead of the messages that were queued before it, so read again.
        Err(CallError::Errno(libc::ECONNRESET)) => read()?,
        len => len?,
    };
    let Some(len) = len else {
        return Ok(None);
    };
    match Header::parse(key, &bytes).ok_or(CallError::Errno(libc::EPROTO))? {
        (header @ Header { errno: 0, .. }, _) => Ok(Some((header, len))),
        (Header { errno, .. }, _) => {
            // An error is reported only once, so even a peek must consume it.
            if call_flags & libc::MSG_PEEK != 0 {
                take_error(pair_fd, key);
            }
            fail(errno.into())
        }
    }
}

/// Returns the header and length of the next datagram without consuming it.
pub fn peek(pair_fd: BorrowedFd, key: SocketKey) -> Option<(Header, usize)> {
    let mut bytes = [0; Header::LEN];
    let flags = RecvFlags::DONTWAIT | RecvFlags::PEEK | RecvFlags::TRUNC;
    let (_, len) = recv(pair_fd, &mut bytes, flags).ok()?;
    Some((Header::parse(key, &bytes)?.0, len.checked_sub(Header::LEN)?))
}

/// Consumes and returns a connected socket's pending error, if that is the next message.
pub fn take_error(pair_fd: BorrowedFd, key: SocketKey) -> Option<c_int> {
    let errno = peek(pair_fd, key)
        .map(|(header, _)| header.errno)
        .filter(|&errno| errno != 0)?;
    let _ = recv(pair_fd, &mut [0], RecvFlags::DONTWAIT);
    Some(errno.into())
}
