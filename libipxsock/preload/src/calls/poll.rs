//! `poll` and `ppoll`, which also wait on companions.

use std::ffi::c_int;

use libc::{nfds_t, pollfd, sigset_t, timespec};

use super::receive::__chk_fail;
use crate::base::edge::{Result, Stop, answer, checked};
use crate::base::real;
use crate::base::scratch::Scratch;
use crate::process::table::{self, Marks, Socket};
use crate::process::wait::watch;
use crate::sockets::companion;
use crate::sockets::resolve;

const INPUT: i16 = libc::POLLIN | libc::POLLRDNORM;
const OUTPUT: i16 = libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND;

/// The queue of the companion of a descriptor that the program is about to wait on.
///
/// # Safety
/// The program has passed `fd` to the call that is being made.
pub(super) unsafe fn queue_of(fd: c_int) -> Option<c_int> {
    // SAFETY: the caller's promise.
    let socket = unsafe { Socket::lent(fd) }.ok()?;
    resolve::state_if_allowed(socket, resolve::state_for_input);
    companion::number(socket.slot)
}

/// Whether a wait for room on `fd` is one for room in its companion.
pub(super) fn is_send_blocked(fd: c_int) -> bool {
    table::slot(fd).is_some_and(|slot| slot.has(Marks::SEND_BLOCKED))
}

/// Runs `wait` on the program's descriptors, and behind them their companions.
///
/// # Safety
/// `fds` and `count` are as `poll` requires.
unsafe fn with_companions(
    fds: *mut pollfd,
    count: nfds_t,
    wait: impl Fn(*mut pollfd, nfds_t) -> c_int,
) -> Result<c_int> {
    if fds.is_null() || count > c_int::MAX as nfds_t {
        return Err(Stop::NotOurs);
    }
    // SAFETY: the caller's promise.
    let fds = unsafe { std::slice::from_raw_parts_mut(fds, count as usize) };
    // SAFETY: the descriptors are the program's.
    let queue = |entry: &pollfd| unsafe { queue_of(entry.fd) };
    loop {
        let companions = fds.iter().filter_map(queue).count();
        if companions == 0 {
            return Err(Stop::NotOurs);
        }
        let mut all = Scratch::<_, 128>::new(watch(-1, 0), fds.len() + companions)?;
        let mut owners = Scratch::<_, 64>::new(0, companions)?;
        let (own, queues) = all.split_at_mut(fds.len());
        own.copy_from_slice(fds);
        let found =
            (fds.iter().enumerate()).filter_map(|(index, entry)| Some((index, queue(entry)?)));
        for ((index, queue), (entry, owner)) in found.zip(queues.iter_mut().zip(owners.iter_mut()))
        {
            let moved = if is_send_blocked(own[index].fd) {
                OUTPUT
            } else {
                0
            };
            (*entry, *owner) = (watch(queue, own[index].events & (INPUT | moved)), index);
            own[index].events &= !moved;
        }
        let woken = match checked(wait(all.as_mut_ptr(), all.len() as nfds_t)) {
            // With the companions there are more entries than the process may have descriptors.
            Err(Stop::Fail(libc::EINVAL)) => return Err(Stop::NotOurs),
            woken => woken?,
        };
        let (own, queues) = all.split_at(fds.len());
        fds.iter_mut()
            .zip(own)
            .for_each(|(entry, own)| entry.revents = own.revents);
        for (queue, &owner) in queues.iter().zip(owners.iter()) {
            match queue.revents & !(INPUT | OUTPUT) {
                0 => fds[owner].revents |= queue.revents,
                // Its daemon has gone, which is no news of the socket.
                _ => table::slot(fds[owner].fd)
                    .into_iter()
                    .for_each(companion::remove),
            }
        }
        let ready = fds.iter().filter(|entry| entry.revents != 0).count();
        if ready > 0 || woken == 0 {
            return Ok(ready as c_int);
        }
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn poll(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: c_int,
) -> c_int {
    // SAFETY: the program's arguments as it gave them, or with an array of ours.
    unsafe { poll_by(fds, count, |fds, count| real::poll(fds, count, timeout)) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ppoll(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the program's arguments as it gave them, or with an array of ours.
    unsafe {
        poll_by(fds, count, |fds, count| {
            real::ppoll(fds, count, timeout, mask)
        })
    }
}

/// # Safety
/// `fds` and `count` are as `poll` requires.
pub(super) unsafe fn poll_by(
    fds: *mut pollfd,
    count: nfds_t,
    wait: impl Fn(*mut pollfd, nfds_t) -> c_int,
) -> c_int {
    // SAFETY: the caller's promise.
    answer(
        || unsafe { with_companions(fds, count, &wait) },
        || wait(fds, count),
    )
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __poll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: c_int,
    room: usize,
) -> c_int {
    check_room(count, room);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { poll(fds, count, timeout) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __ppoll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
    room: usize,
) -> c_int {
    check_room(count, room);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { ppoll(fds, count, timeout, mask) }
}

fn check_room(count: nfds_t, room: usize) {
    if room / size_of::<pollfd>() < count as usize {
        __chk_fail();
    }
}
