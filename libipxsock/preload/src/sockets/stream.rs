//! Where a Unix stream socket behaves unlike TCP, and the library makes up for it.

use std::ffi::c_int;
use std::io::IoSliceMut;
use std::time::Duration;

use ipxcontrol::{Kind, Label, Reply, Request, SocketKey};
use libc::{iovec, msghdr};
use socket2::SockRef;

use super::message::buffers;
use crate::edge::{Result, Stop, checked, guarded, wait};
use crate::kernel::{borrow, is_nonblocking};
use crate::{descriptors, flags, real, session};

pub(super) fn is_ours(fd: c_int) -> bool {
    let is_stream = || {
        Ok(matches!(
            descriptors::label(fd),
            Some(Label {
                kind: Kind::Stream { .. },
                ..
            })
        ))
    };
    guarded(is_stream) == Ok(true)
}

/// Why a connection was never made.
pub(super) fn connect_failure(fd: c_int) -> Option<c_int> {
    // A reset comes after the handshake and perhaps after data, so it is for a read to find.
    Label::failure_of(fd).filter(|&errno| errno != libc::ECONNRESET)
}

pub(super) fn is_connecting(fd: c_int, key: SocketKey) -> bool {
    // Unwritable means connecting or full, and only the daemon knows which.
    wait(fd, libc::POLLOUT, Some(Duration::ZERO)) == Ok(false)
        && matches!(session::ask(&Request::Names { socket: key }), Ok(Reply::Names(names)) if names.remote.is_none())
}

/// Turns the pair's `ECONNRESET` into the cause that the daemon left.
pub(super) fn true_cause(fd: c_int, errno: c_int) -> c_int {
    let cause = || guarded(|| Label::failure_of(fd).ok_or(Stop::NotOurs)).ok();
    (errno == libc::ECONNRESET)
        .then(cause)
        .flatten()
        .unwrap_or(errno)
}

/// The result of a read into `room` bytes, unless it is an end-of-file that hides the daemon's death.
///
/// A write that is blocked halfway returns its short count and takes the reset with it. Only after
/// a long write does this make a system call, which a sandboxed reader might be killed for.
pub(super) fn unless_broken(fd: c_int, len: isize, room: impl FnOnce() -> usize) -> Result<isize> {
    let is_broken = || {
        // A daemon that lives leaves its end open until the program has finished writing.
        Ok(is_ours(fd)
            && wait(fd, 0, Some(Duration::ZERO))?
            && flags::of(fd) & flags::SHUT_DOWN == 0
            && Label::failure_of(fd).is_none())
    };
    match len == 0
        && room() > 0
        && descriptors::take_long_write(fd)
        && guarded(is_broken) == Ok(true)
    {
        true => Err(Stop::Fail(libc::ECONNRESET)),
        false => Ok(len),
    }
}

/// `MSG_WAITALL`. The kernel's own would swallow a reset that follows some data, and the next read
/// would look like a clean end-of-file.
///
/// # Safety
/// `message` describes buffers that can be written.
pub(super) unsafe fn receive_all(fd: c_int, message: &mut msghdr, flags: c_int) -> Result<isize> {
    // SAFETY: the caller's promise. `IoSliceMut` is laid out as an `iovec`.
    let mut parts: Vec<_> = unsafe {
        let as_slice = |buffer| std::mem::transmute::<iovec, IoSliceMut>(buffer);
        buffers(message)?.map(as_slice).collect()
    };
    let (mut rest, mut flags, mut total) = (&mut parts[..], flags & !libc::MSG_WAITALL, 0);
    (
        message.msg_namelen,
        message.msg_controllen,
        message.msg_flags,
    ) = (0, 0, 0);
    loop {
        let mut step = *message;
        (step.msg_iov, step.msg_iovlen) = (rest.as_mut_ptr().cast(), rest.len());
        // SAFETY: `step` describes the rest of the same buffers.
        match checked(unsafe { real::recvmsg(fd, &mut step, flags) }) {
            Ok(len @ 1..) => {
                IoSliceMut::advance_slices(&mut rest, len as usize);
                total += len;
            }
            Err(stop) if total == 0 => return Err(stop),
            _ => return Ok(total),
        }
        if rest.is_empty() || !more_comes(fd) {
            return Ok(total);
        }
        flags |= libc::MSG_DONTWAIT;
    }
}

/// Waits for more data, without taking an error or an end-of-file.
fn more_comes(fd: c_int) -> bool {
    let timeout = match is_nonblocking(fd) {
        true => Some(Duration::ZERO),
        false => SockRef::from(&borrow(fd))
            .read_timeout()
            .unwrap_or_default(),
    };
    let mut queued: c_int = 0;
    // SAFETY: FIONREAD writes one int.
    wait(fd, libc::POLLIN, timeout) == Ok(true)
        && unsafe { real::ioctl(fd, libc::FIONREAD, &raw mut queued as usize) } == 0
        && queued > 0
}
