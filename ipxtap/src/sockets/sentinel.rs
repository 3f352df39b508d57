//! Reads a program's bytes so that one always stays unread.
//!
//! When a Unix socket is closed with data unread, its peer gets `ECONNRESET`, and otherwise a clean
//! end-of-file. With a byte always left, a reset or the daemon's death, even by SIGKILL, cannot pass
//! for the end of a transfer. The byte that stays is the last one taken, which was only peeked at.

use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, recv, recvmsg};
use socket2::Socket;

use super::pair::NO_WAIT;

/// The sentinel keeps the whole of its write charged to the program, up to 66 KB after `sendfile`.
/// A socket stops being writable at half of this, so a smaller buffer could stall a writer.
const SEND_BUFFER: usize = 212_992;

static PLUG: [u8; SEND_BUFFER / 2 + 1] = [0; SEND_BUFFER / 2 + 1];

/// Writes the first sentinel through the program's end, before the program has it.
///
/// With `plugged`, it comes after enough bytes to make that end unwritable, as a socket is while it
/// connects. Returns how many: discarding them tells the program that it has connected.
pub(super) fn plant(ours: &Socket, theirs: &Socket, plugged: bool) -> io::Result<usize> {
    // Otherwise urgent data would be taken out of the stream, and might be the sentinel.
    ours.set_out_of_band_inline(true)?;
    let plug = match plugged {
        true => plug(theirs)?,
        false => theirs.set_send_buffer_size(SEND_BUFFER).map(|()| 0)?,
    };
    theirs.send_with_flags(&[0], NO_WAIT)?;
    Ok(plug)
}

/// Writes enough through the program's end to make it unwritable, and returns how much.
pub(super) fn plug(theirs: &Socket) -> io::Result<usize> {
    theirs.set_send_buffer_size(SEND_BUFFER)?;
    // `net.core.wmem_max` may have allowed less than was asked for.
    let len = (theirs.send_buffer_size()? / 4 + 1).min(PLUG.len());
    theirs.send_with_flags(&PLUG[..len], NO_WAIT)
}

/// How many bytes follow the sentinel.
pub(super) fn waiting(ours: &Socket) -> usize {
    let mut queued: libc::c_int = 0;
    // SAFETY: FIONREAD writes one int.
    unsafe { libc::ioctl(ours.as_raw_fd(), libc::FIONREAD, &raw mut queued) };
    (queued as usize).saturating_sub(1)
}

/// Fills `slices`, which hold no more than is [`waiting`], and returns how many bytes it took.
pub(super) fn take(ours: &Socket, [first, second]: [&mut [u8]; 2]) -> io::Result<usize> {
    let Some(all_but_last) = (first.len() + second.len()).checked_sub(1) else {
        return Ok(0);
    };
    let in_first = all_but_last.min(first.len());
    let mut old_sentinel = [0];
    let parts = [
        &mut old_sentinel,
        &mut first[..in_first],
        &mut second[..all_but_last - in_first],
    ];
    let flags = MsgFlags::MSG_DONTWAIT;
    let taken = recvmsg::<()>(
        ours.as_raw_fd(),
        &mut parts.map(IoSliceMut::new),
        None,
        flags,
    )?
    .bytes;

    let last = first.iter_mut().chain(second).nth(taken.wrapping_sub(1));
    let last = std::slice::from_mut(last.ok_or(io::ErrorKind::UnexpectedEof)?);
    match recv(ours.as_raw_fd(), last, flags | MsgFlags::MSG_PEEK)? {
        1 => Ok(taken),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// Throws away `len` bytes, or as many as there are.
pub(super) fn discard(ours: &Socket, scratch: &mut [u8], mut len: usize) {
    while len > 0 {
        let most = len.min(scratch.len());
        match recv(
            ours.as_raw_fd(),
            &mut scratch[..most],
            MsgFlags::MSG_DONTWAIT,
        ) {
            Ok(read @ 1..) => len -= read,
            _ => return,
        }
    }
}
