//! The calls that copy, watch and close descriptors.
//!
//! `fcntl` and `ioctl` take one more argument or none. Linux passes it as it would a fixed one, so
//! these declare one and pass on whatever is there.

use std::ffi::{c_int, c_uint, c_ulong};
use std::ptr::null_mut;

use ipxcontrol::Envelope;
use nix::errno::Errno;

use super::interfaces;
use crate::edge::{Stop, answer, guarded};
use crate::{descriptors, direct, real, session};

/// Takes note of `copy`, the result of a call that duplicates `fd`.
fn copied(fd: c_int, copy: c_int) -> c_int {
    if copy >= 0 && descriptors::may_be_datagram(fd) {
        descriptors::note(copy);
    }
    copy
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup(fd: c_int) -> c_int {
    // SAFETY: the program's argument, as it gave it.
    copied(fd, unsafe { real::dup(fd) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup2(fd: c_int, to: c_int) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    copied(fd, unsafe { real::dup2(fd, to) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup3(fd: c_int, to: c_int, flags: c_int) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    copied(fd, unsafe { real::dup3(fd, to, flags) })
}

fn after_fcntl(fd: c_int, command: c_int, result: c_int) -> c_int {
    match command {
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => copied(fd, result),
        _ => result,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    after_fcntl(fd, command, unsafe { real::fcntl(fd, command, argument) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    after_fcntl(fd, command, unsafe { real::fcntl64(fd, command, argument) })
}

/// On UDP, `FIONREAD` is the length of the next datagram. The pair would add up all of them.
#[unsafe(no_mangle)]
unsafe extern "C" fn ioctl(fd: c_int, request: c_ulong, argument: usize) -> c_int {
    let next_len = || {
        descriptors::datagram(fd).ok_or(Stop::NotOurs)?;
        let flags = libc::MSG_PEEK | libc::MSG_TRUNC | libc::MSG_DONTWAIT;
        // SAFETY: the peek has no buffer, and FIONREAD's argument points to an int.
        unsafe {
            let len = real::recvfrom(fd, null_mut(), 0, flags, null_mut(), null_mut());
            (argument as *mut c_int)
                .write_unaligned((len - Envelope::LEN as isize).max(0) as c_int);
        }
        Ok(0)
    };
    let is_ours = request == libc::FIONREAD && argument != 0 && descriptors::may_be_datagram(fd);
    let configuration = || {
        direct::options::identify(fd).ok_or(Stop::NotOurs)?;
        // SAFETY: the program's arguments, as it gave them.
        unsafe { direct::config::answer(request, argument) }
    };
    let result = match (is_ours, direct::config::is_request(request)) {
        (true, _) => guarded(next_len),
        (_, true) => guarded(configuration),
        _ => Err(Stop::NotOurs),
    };
    // SAFETY: the program's arguments, as it gave them.
    answer(result, || unsafe {
        match real::ioctl(fd, request, argument) {
            -1 if Errno::last() == Errno::ENODEV && interfaces::answer_ioctl(request, argument) => {
                0
            }
            result => result,
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_ctl(
    epoll: c_int,
    operation: c_int,
    fd: c_int,
    event: *mut libc::epoll_event,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them. The kernel has read `event` if it added
    // or changed something.
    unsafe {
        let result = real::epoll_ctl(epoll, operation, fd, event);
        if result == 0 && operation != libc::EPOLL_CTL_DEL {
            descriptors::note_registration(fd, epoll, event.read_unaligned());
        }
        result
    }
}

/// The session's descriptor, if the program is about to close it among `first..=last`.
///
/// Daemons close everything and then give up the right to open a new session, so it stays open.
/// They also do it to keep things from the programs that they run, so it will not survive `exec`.
fn spare_session(first: c_uint, last: c_uint) -> Option<c_uint> {
    let fd = session::descriptor_in(first..=last)?;
    // SAFETY: it follows no pointer.
    unsafe { real::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC as usize) };
    Some(fd as c_uint)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close(fd: c_int) -> c_int {
    match spare_session(fd as c_uint, fd as c_uint) {
        Some(_) => 0,
        // SAFETY: the program's argument, as it gave it.
        None => unsafe { real::close(fd) },
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
    // SAFETY: it follows no pointer, and closes only what the program asked.
    let close = |first, last| unsafe { real::close_range(first, last, flags) };
    match spare_session(first, last) {
        None => close(first, last),
        Some(session) if first < session && close(first, session - 1) != 0 => -1,
        Some(session) if session < last => close(session + 1, last),
        Some(_) => 0,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn closefrom(first: c_int) {
    let first = first.max(0);
    // SAFETY: these follow no pointer, and close only what the program asked.
    unsafe {
        let Some(session) = spare_session(first as c_uint, c_uint::MAX).map(|fd| fd as c_int)
        else {
            real::closefrom(first);
            return;
        };
        for fd in first..session {
            real::close(fd);
        }
        real::closefrom(session + 1);
    }
}
