//! A program's `msghdr`, for both sending and receiving.

use std::ffi::{c_int, c_uint};

use ipxcontrol::Envelope;
use libc::{iovec, mmsghdr, msghdr};
use smallvec::SmallVec;

use crate::edge::{Result, Stop, checked};
use crate::real;

const MAX_BUFFERS: usize = libc::UIO_MAXIOV as usize;

/// The buffers of `message`, unless the kernel would refuse their list without reading it.
///
/// # Safety
/// Its list of buffers is null, or as long as it says.
pub(super) unsafe fn buffers(message: &msghdr) -> Result<impl Iterator<Item = iovec> + use<>> {
    match (message.msg_iov, message.msg_iovlen) {
        (_, count) if count > MAX_BUFFERS => Err(Stop::Fail(libc::EMSGSIZE)),
        (list, 1..) if list.is_null() => Err(Stop::Fail(libc::EFAULT)),
        // SAFETY: the caller's promise.
        (list, count) => Ok((0..count).map(move |n| unsafe { list.add(n).read() })),
    }
}

/// How many bytes they hold.
///
/// # Safety
/// As for [`buffers`].
pub(super) unsafe fn total_len(message: &msghdr) -> usize {
    // SAFETY: the caller's promise.
    let buffers = unsafe { buffers(message) }.into_iter().flatten();
    buffers.fold(0, |total, buffer| total.saturating_add(buffer.iov_len))
}

/// The program's buffers, with the envelope's before them.
///
/// # Safety
/// As for [`buffers`].
pub(super) unsafe fn behind_envelope(
    envelope: &mut [u8],
    message: &msghdr,
) -> Result<SmallVec<[iovec; 8]>> {
    let first = iovec {
        iov_base: envelope.as_mut_ptr().cast(),
        iov_len: envelope.len(),
    };
    // SAFETY: the caller's promise.
    let rest = unsafe { buffers(message) }?;
    Ok(std::iter::once(first).chain(rest).collect())
}

/// A message of `parts` and nothing else.
pub(super) fn header(parts: &mut [iovec]) -> msghdr {
    // SAFETY: all zeros is a valid `msghdr`.
    let mut message: msghdr = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (parts.as_mut_ptr(), parts.len());
    message
}

/// Reads the next message of a pair, without waiting: its envelope into `sealed`, and its data into
/// the program's buffers. Returns the length of both, and `MSG_TRUNC` if the data was cut short.
///
/// # Safety
/// `message` is as `recvmsg` requires.
pub(super) unsafe fn read_sealed(
    fd: c_int,
    sealed: &mut [u8; Envelope::LEN],
    message: &msghdr,
    call_flags: c_int,
) -> Result<(isize, c_int)> {
    let flags = call_flags & (libc::MSG_PEEK | libc::MSG_TRUNC) | libc::MSG_DONTWAIT;
    // SAFETY: the caller's promise. The parts are the envelope and the program's own.
    unsafe {
        let mut parts = behind_envelope(sealed, message)?;
        let mut inner = header(&mut parts);
        let len = checked(real::recvmsg(fd, &mut inner, flags))?;
        Ok((len, inner.msg_flags & libc::MSG_TRUNC))
    }
}

/// Moves messages until one fails, which is an error only if it is the first.
pub(super) fn one_by_one<'a>(
    messages: impl Iterator<Item = &'a mut mmsghdr>,
    mut call: impl FnMut(&mut msghdr, c_int) -> isize,
) -> c_int {
    let mut done = 0;
    for message in messages {
        match call(&mut message.msg_hdr, done) {
            ..0 if done == 0 => return -1,
            ..0 => break,
            len => message.msg_len = len as c_uint,
        }
        done += 1;
    }
    done
}
