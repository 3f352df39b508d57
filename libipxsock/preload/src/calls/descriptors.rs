//! The calls that copy, close and control descriptors.
//!
//! The [crate root](crate) defines *pair*, *holder*, *hidden*, *private*, *table* and *slot*.

use std::ffi::{c_int, c_uint, c_ulong};

use ipxcontrol::SocketKind;

use super::on_socket;
use crate::af_ipx;
use crate::names::interfaces;
use crate::process::table::{self, LocalFlags, Socket, State};
use crate::process::{daemon, forks, hidden};
use crate::sockets::companion::{Companion, waiters};
use crate::sockets::pair::{datagram, replace, spx};
use crate::sockets::{identify, lifetime, options, udp};
use crate::sys::real;
use crate::sys::result::{self, CallError, Result, fail, keeping_errno};

/// From `<asm/sockios.h>`.
const FIOSETOWN: c_ulong = 0x8901;
const SIOCSPGRP: c_ulong = 0x8902;
const SIOCATMARK: c_ulong = 0x8905;

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn dup(fd: c_int) -> c_int {
    // SAFETY: this is the program's own argument.
    lifetime::copying(fd, None, || unsafe { real::dup(fd) })
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn dup2(fd: c_int, to: c_int) -> c_int {
    // SAFETY: these are the program's own arguments.
    lifetime::copying(fd, Some(to), || unsafe { real::dup2(fd, to) })
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn dup3(fd: c_int, to: c_int, flags: c_int) -> c_int {
    // SAFETY: these are the program's own arguments.
    lifetime::copying(fd, Some(to), || unsafe { real::dup3(fd, to, flags) })
}

/// The third argument is variadic in C. Linux's calling conventions pass it as they would a fixed
/// argument.
#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe { control(fd, command, argument, || real::fcntl(fd, command, argument)) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn fcntl64(
    fd: c_int,
    command: c_int,
    argument: usize,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe {
        control(fd, command, argument, || {
            real::fcntl64(fd, command, argument)
        })
    }
}

/// Runs `call`, which is an `fcntl` or an equivalent `ioctl`, and records its effect in the table.
/// For an `ioctl`, `command` and `argument` are those of the equivalent `fcntl`.
///
/// # Safety
/// The program passed `fd` to the current call.
unsafe fn control(
    fd: c_int,
    command: c_int,
    argument: usize,
    call: impl FnOnce() -> c_int,
) -> c_int {
    let has = |flag: c_int| argument as c_int & flag != 0;
    // Which of the slot's flags to update if the call succeeds, and its new value.
    let change = match command {
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => return lifetime::copying(fd, None, call),
        libc::F_GETFL => None,
        libc::F_SETFD if has(libc::FD_CLOEXEC) && !forks::shares_parents_memory() => {
            Some((LocalFlags::CLOEXEC, true))
        }
        libc::F_SETFL if !has(libc::O_ASYNC) => Some((LocalFlags::NONBLOCK, has(libc::O_NONBLOCK))),
        // A child of `vfork` shares the table but not `FD_CLOEXEC`, so its changes to that flag
        // cannot be cached. Clearing the flag is not cached in any process, because it is too rare
        // to be worth testing whether this is such a child. Nor does the table cache `O_ASYNC` or
        // the owner and signal for `SIGIO`. In all these cases, mark the cached flags as out of
        // date.
        _ if command == libc::F_SETFD || replace::changes_file_flags(command) => {
            Some((LocalFlags::FILE_FLAGS_CHANGED, true))
        }
        _ => return call(),
    };
    // SAFETY: the caller meets this function's safety requirements.
    unsafe { with_file_flags(fd, change.map(|change| move || change), call) }
}

/// Runs `call`, which reads or changes the file status flags or the owner for `SIGIO`. These belong
/// to the open file and not to the descriptor. So if another holder has replaced the socket by a
/// pair, this descriptor must first fetch that pair from the daemon. If the slot has
/// `FILE_FLAGS_CHANGED`, as it does once the program sets up `SIGIO`, a change is also copied to
/// the socket's [companion](crate::sockets::companion). `call` may instead change `FD_CLOEXEC`,
/// which does belong to the descriptor, but which the slot caches too.
///
/// `change` is called only if `call` succeeds. It returns which of the slot's flags to update, and
/// the new value.
///
/// # Safety
/// The program passed `fd` to the current call.
unsafe fn with_file_flags(
    fd: c_int,
    change: Option<impl FnOnce() -> (LocalFlags, bool)>,
    call: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the caller meets this function's safety requirements.
    let Ok(socket) = (unsafe { Socket::borrow(fd) }) else {
        return call();
    };
    // Finding the state has the side effect of fetching the pair, if there is one to fetch.
    keeping_errno(|| identify::state_unless_sandboxed(socket, identify::state));
    let result = call();
    if let Some(change) = change.filter(|_| result >= 0) {
        let (flag, on) = change();
        socket.slot.set_flags(flag, on);
        if let Some(companion) =
            Companion::of(socket.slot).filter(|_| socket.slot.has(LocalFlags::FILE_FLAGS_CHANGED))
        {
            let _ = keeping_errno(|| replace::copy_file_flags(socket.fd, companion.fd()));
        }
    }
    result
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn ioctl(fd: c_int, request: c_ulong, argument: usize) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe {
        let c_library = || match real::ioctl(fd, request, argument) {
            // The kernel does not know the library's virtual interface, `ipx0`.
            -1 if result::errno() == libc::ENODEV
                && interfaces::answer_ioctl(request, argument) =>
            {
                0
            }
            result => result,
        };
        let give_int = |socket: Socket| {
            let value = answer_int_ioctl(socket, request)?;
            let to = (argument as *mut c_int)
                .as_mut()
                .ok_or(CallError::Errno(libc::EFAULT))?;
            *to = value as c_int;
            Ok(0)
        };
        let configuration = |socket: Socket| af_ipx::ioctls::answer(socket, request, argument);
        match request {
            libc::FIONBIO => with_file_flags(
                fd,
                Some(|| (LocalFlags::NONBLOCK, *(argument as *const c_int) != 0)),
                c_library,
            ),
            libc::FIOASYNC | FIOSETOWN | SIOCSPGRP => with_file_flags(
                fd,
                Some(|| (LocalFlags::FILE_FLAGS_CHANGED, true)),
                c_library,
            ),
            libc::FIOCLEX => control(fd, libc::F_SETFD, libc::FD_CLOEXEC as usize, c_library),
            libc::FIONCLEX => control(fd, libc::F_SETFD, 0, c_library),
            libc::FIONREAD | libc::TIOCOUTQ | SIOCATMARK => on_socket(fd, give_int, c_library),
            _ if af_ipx::ioctls::is_request(request) => on_socket(fd, configuration, c_library),
            _ => c_library(),
        }
    }
}

/// Answers `FIONREAD`, `TIOCOUTQ` or `SIOCATMARK` in the cases where the kernel's answer would be
/// wrong.
fn answer_int_ioctl(socket: Socket, request: c_ulong) -> Result<usize> {
    match (
        identify::state_unless_sandboxed(socket, identify::state_for_input),
        request,
    ) {
        (State::UdpWithCompanion, libc::FIONREAD) => udp::next_len(socket),
        (State::MessagePair, libc::FIONREAD) => {
            let metadata = identify::metadata(socket)?;
            match metadata.kind {
                SocketKind::Listener(_) => fail(libc::EINVAL),
                _ => Ok(
                    datagram::peek(socket.fd, metadata.key).map_or(0, |(_, len)| {
                        len.saturating_sub(spx::read_offset(socket.fd))
                    }),
                ),
            }
        }
        (State::TcpPair, libc::TIOCOUTQ) => {
            let info = options::info(identify::metadata(socket)?.key);
            Ok(info.map_or(0, |info| info.in_flight as usize + info.unsent as usize))
        }
        (State::TcpPair, SIOCATMARK) => {
            let mut is_at_mark: c_int = 0;
            // SAFETY: the kernel writes one int. If the kernel's Unix sockets do not support
            // `MSG_OOB`, the call fails and the result stays 0, which means "not at the urgent
            // mark".
            unsafe { real::ioctl(socket.number(), request, &raw mut is_at_mark as usize) };
            Ok(is_at_mark as usize)
        }
        _ => Err(CallError::PassThrough),
    }
}

/// Whether `fd` stays open when the program closes it. That is so for a hidden descriptor, and for
/// a duplicate that the library has made to keep a socket open for a blocked thread.
///
/// The control connection to the daemon must stay open, because servers close all descriptors and
/// then drop the privilege that a new connection would need. But programs also close descriptors so
/// that their children do not inherit them, so this function makes the control connection
/// close-on-exec.
fn keep_if_hidden(fd: c_int) -> bool {
    let is_hidden = hidden::is_hidden(fd);
    if is_hidden && daemon::is_connection_fd(fd) {
        // SAFETY: `F_SETFD` takes no pointer.
        unsafe { real::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC as usize) };
    }
    is_hidden || waiters::is_duplicate(fd)
}

/// Runs `close`, which closes `fd`, and updates the table. A hidden descriptor stays open.
pub(super) fn close_with(fd: c_int, close: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: the program has passed `fd` to this call.
    match unsafe { Socket::borrow(fd) } {
        Ok(_) if keep_if_hidden(fd) => 0,
        Ok(socket) => lifetime::closing(socket, close),
        Err(_) => close(),
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn close(fd: c_int) -> c_int {
    // SAFETY: this is the program's own argument.
    close_with(fd, || unsafe { real::close(fd) })
}

/// Records the closes in the table, and runs `close` on each sub-range of `first..=last` that
/// contains no hidden descriptor.
fn close_around_hidden(
    mut first: c_uint,
    last: c_uint,
    close: impl Fn(c_uint, c_uint) -> c_int,
) -> c_int {
    if !forks::shares_parents_memory() {
        for (fd, slot) in table::slots(first..=last) {
            if ![State::Hidden, State::Unknown].contains(&slot.state())
                && !waiters::is_duplicate(fd)
                // SAFETY: `fd` is in the range that the program has passed to this call.
                && let Ok(socket) = unsafe { Socket::borrow(fd) }
            {
                lifetime::prepare_to_close(socket);
            }
        }
    }
    for (fd, _) in table::slots(first..=last).filter(|&(fd, _)| keep_if_hidden(fd)) {
        let fd = fd as c_uint;
        if first < fd && close(first, fd - 1) != 0 {
            return -1;
        }
        first = fd + 1;
    }
    if first <= last { close(first, last) } else { 0 }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
    // SAFETY: `close_range` takes no pointer, and closes only descriptors in the program's range.
    let close = |first, last| unsafe {
        real::syscall(
            libc::SYS_close_range,
            first as _,
            last as _,
            flags as _,
            0,
            0,
            0,
        )
    } as c_int;
    if first > last {
        return close(first, last);
    } else if flags as c_uint & libc::CLOSE_RANGE_CLOEXEC != 0 {
        // This closes nothing, but the cached `CLOEXEC` flags are no longer valid. The library
        // trusts that cache only for a private socket, so stop treating these as private.
        table::slots(first..=last).for_each(|(_, slot)| {
            _ = (slot.state() != State::Unknown).then(|| slot.clear_private())
        });
        return close(first, last);
    }
    close_around_hidden(first, last, close)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn closefrom(first: c_int) {
    // SAFETY: these calls take no pointer, and close only descriptors in the program's range.
    close_around_hidden(first.max(0) as c_uint, c_uint::MAX, |first, last| unsafe {
        match last {
            c_uint::MAX => _ = real::closefrom(first as c_int),
            _ => (first..=last).for_each(|fd| _ = real::close(fd as c_int)),
        }
        0
    });
}
