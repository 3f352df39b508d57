//! `poll` and `ppoll`, which also wait on [companions](crate::sockets::companion).

use std::ffi::c_int;

use libc::{nfds_t, pollfd, sigset_t, timespec};

use super::receive::__chk_fail;
use crate::process::table::{self, LocalFlags, Socket};
use crate::process::wait::watch;
use crate::sockets::{companion, identify};
use crate::sys::countdown::Countdown;
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, ours_or_libc};
use crate::sys::small_array::SmallArray;

const INPUT: i16 = libc::POLLIN | libc::POLLRDNORM;
const OUTPUT: i16 = libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND;

/// The companion of a descriptor that the program is about to wait on, if it has one.
///
/// # Safety
/// The program has passed `fd` to the call that is being made.
pub(super) unsafe fn companion_fd_of(fd: c_int) -> Option<c_int> {
    // SAFETY: the caller meets this function's safety requirements.
    let socket = unsafe { Socket::borrow(fd) }.ok()?;
    // This call finds out what kind of socket `fd` is, and may give it a companion. Only those
    // effects are needed, not the state that it returns.
    identify::state_unless_sandboxed(socket, identify::state_for_input);
    companion::number(socket.slot)
}

/// Whether the last send on `fd` to an IPX host failed because the companion's send buffer was
/// full. If so, a wait for writability must watch the companion.
pub(super) fn is_send_blocked(fd: c_int) -> bool {
    table::slot(fd).is_some_and(|slot| slot.has(LocalFlags::SEND_BLOCKED))
}

/// Runs `wait` on a copy of the program's array with the companions appended, and merges their
/// events. Returns `PassThrough` if no descriptor has a companion.
///
/// # Safety
/// `fds` and `count` are as `poll` requires.
unsafe fn with_companions(
    fds: *mut pollfd,
    count: nfds_t,
    wait: impl Fn(*mut pollfd, nfds_t) -> c_int,
) -> Result<c_int> {
    if fds.is_null() || count > c_int::MAX as nfds_t {
        return Err(CallError::PassThrough);
    }
    // SAFETY: the caller meets this function's safety requirements.
    let fds = unsafe { std::slice::from_raw_parts_mut(fds, count as usize) };
    // SAFETY: the program passed these descriptors to the current call.
    let companion_fd = |entry: &pollfd| unsafe { companion_fd_of(entry.fd) };
    loop {
        let companions = fds.iter().filter_map(companion_fd).count();
        if companions == 0 {
            return Err(CallError::PassThrough);
        }
        let mut all = SmallArray::<_, 128>::new(watch(-1, 0), fds.len() + companions)?;
        // For each companion's entry, the index of its socket's entry.
        let mut owners = SmallArray::<_, 64>::new(0, companions)?;
        let (own, companion_entries) = all.split_at_mut(fds.len());
        own.copy_from_slice(fds);
        let found = (fds.iter().enumerate())
            .filter_map(|(index, entry)| Some((index, companion_fd(entry)?)));
        for ((index, companion_fd), (entry, owner)) in
            found.zip(companion_entries.iter_mut().zip(owners.iter_mut()))
        {
            let output_events = if is_send_blocked(own[index].fd) {
                OUTPUT
            } else {
                0
            };
            (*entry, *owner) = (
                watch(companion_fd, own[index].events & (INPUT | output_events)),
                index,
            );
            // While the companion's send buffer is full, ignore the kernel socket's writability.
            own[index].events &= !output_events;
        }
        let woken = match checked(wait(all.as_mut_ptr(), all.len() as nfds_t)) {
            // `EINVAL` can mean that the array, with the companions, is longer than `RLIMIT_NOFILE`
            // allows. So let libc poll only the program's array.
            Err(CallError::Errno(libc::EINVAL)) => return Err(CallError::PassThrough),
            woken => woken?,
        };
        let (own, companion_entries) = all.split_at(fds.len());
        fds.iter_mut()
            .zip(own)
            .for_each(|(entry, own)| entry.revents = own.revents);
        for (entry, &owner) in companion_entries.iter().zip(owners.iter()) {
            match entry.revents & !(INPUT | OUTPUT) {
                0 => fds[owner].revents |= entry.revents,
                // Any other event, such as a hang-up, means that the companion's daemon has exited.
                // That is not an event on the program's socket.
                _ => table::slot(fds[owner].fd)
                    .into_iter()
                    .for_each(companion::remove),
            }
        }
        let ready = fds.iter().filter(|entry| entry.revents != 0).count();
        // If only a companion's hang-up ended the wait, wait again.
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
    let left = Countdown::new();
    // SAFETY: these are the program's own arguments, except that the library may substitute the
    // array and the timeout.
    unsafe {
        poll_by(fds, count, |fds, count| {
            real::poll(fds, count, left.millis(timeout))
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ppoll(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    let left = Countdown::new();
    // SAFETY: these are the program's own arguments, except that the library may substitute the
    // array and the timeout.
    unsafe {
        poll_by(fds, count, |fds, count| {
            real::ppoll(fds, count, left.pointer(timeout), mask)
        })
    }
}

/// Runs `wait`, which is a form of `poll`, on the program's descriptors and their companions.
/// `wait` may run more than once, so each run must use only what is left of the timeout.
///
/// # Safety
/// `fds` and `count` are as `poll` requires.
pub(super) unsafe fn poll_by(
    fds: *mut pollfd,
    count: nfds_t,
    wait: impl Fn(*mut pollfd, nfds_t) -> c_int,
) -> c_int {
    // SAFETY: the caller meets this function's safety requirements.
    ours_or_libc(
        || unsafe { with_companions(fds, count, &wait) },
        || wait(fds, count),
    )
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __poll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: c_int,
    capacity: usize,
) -> c_int {
    check_capacity(count, capacity);
    // SAFETY: these are the program's own arguments.
    unsafe { poll(fds, count, timeout) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __ppoll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
    capacity: usize,
) -> c_int {
    check_capacity(count, capacity);
    // SAFETY: these are the program's own arguments.
    unsafe { ppoll(fds, count, timeout, mask) }
}

/// The check of `_FORTIFY_SOURCE`: aborts unless `count` entries fit in `capacity` bytes.
pub(super) fn check_capacity(count: nfds_t, capacity: usize) {
    if capacity / size_of::<pollfd>() < count as usize {
        __chk_fail();
    }
}
