//! Updates the descriptor table as the program creates, duplicates and closes descriptors.
//!
//! The [crate root](crate) defines *companion*, *pair* and *slot*. The module `original` keeps the
//! kernel socket that a pair has replaced, in case the attempt to connect fails.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use super::companion::{self, waiters};
use super::pair::{epoll, original};
use crate::process::table::{self, LocalFlags, Slot, Socket, State};
use crate::process::{forks, hidden};
use crate::sys::result::keeping_errno;

/// Initialises the slot of a descriptor that a call has just created.
pub fn init_slot(fd: c_int, state: State, local_flags: LocalFlags) -> Option<&'static Slot> {
    let slot = table::slot(fd)?;
    // If the slot still has a companion, its socket was closed by a call that bypassed the library.
    companion::remove(slot);
    original::release(slot);
    slot.reset(state, local_flags);
    Some(slot)
}

/// Initialises the slot of a new socket. `kind` is the `type` argument of `socket`, with its flags.
pub fn init_socket_slot(fd: c_int, state: State, is_ipv6: bool, kind: c_int) {
    let mut local_flags = LocalFlags::empty();
    local_flags.set(LocalFlags::IPV6, is_ipv6);
    local_flags.set(LocalFlags::NONBLOCK, kind & libc::SOCK_NONBLOCK != 0);
    local_flags.set(LocalFlags::CLOEXEC, kind & libc::SOCK_CLOEXEC != 0);
    if let Some(slot) = init_slot(fd, state, local_flags) {
        slot.mark_private();
    }
}

/// Whether recording a close in this slot would lose state or close a companion. A child of `vfork`
/// shares its parent's table, so it must not record such a close. If the result is false, `closing`
/// skips the `getpid` that detects such a child.
fn closing_has_side_effects(slot: &Slot) -> bool {
    match slot.state() {
        State::Unknown | State::Unmanaged => false,
        // Until the handshake is known to have succeeded, the slot may hold the kernel socket that
        // the pair replaced. If the daemon holds a duplicate of the program's end, closing would
        // leave that end registered in epoll, so recording the close also deregisters it.
        State::TcpPair => {
            !slot.has(LocalFlags::ESTABLISHED) || slot.has(LocalFlags::DAEMON_HAS_COPY)
        }
        _ => true,
    }
}

/// Runs `close`, which closes `socket` or puts another file in its place.
pub fn closing<T>(socket: Socket, close: impl FnOnce() -> T) -> T {
    if closing_has_side_effects(socket.slot) && forks::shares_parents_memory() {
        return close();
    }
    // Closing the companion's liveness pipe, whose read end the daemon watches, makes the daemon
    // check whether the socket still exists. That check must come after `close`, so this reference
    // keeps the pipe open until then.
    let _companion = companion::Companion::of(socket.slot);
    prepare_to_close(socket);
    close()
}

/// Does all that must precede the closing of `socket`, by whichever call.
pub fn prepare_to_close(socket: Socket) {
    keeping_errno(|| {
        waiters::provide_duplicates(socket);
        if socket.slot.has(LocalFlags::DAEMON_HAS_COPY) {
            epoll::deregister_from_all(socket.slot, socket.number());
        }
    });
    original::release(socket.slot);
    companion::remove(socket.slot);
    socket.slot.record_close();
}

/// Runs `duplicate`, which copies `from` to the number `to`, or to any free number if `to` is
/// `None`.
pub fn copying(from: c_int, to: Option<c_int>, duplicate: impl FnOnce() -> c_int) -> c_int {
    let Some(source_slot) = table::slot(from).filter(|_| to != Some(from)) else {
        return duplicate();
    };
    // SAFETY: the program has passed `to` to the call, to be closed.
    let target = to.and_then(|to| unsafe { Socket::borrow(to) }.ok());
    let is_all_unmanaged = [Some(source_slot), target.map(|target| target.slot)]
        .iter()
        .flatten()
        .all(|slot| slot.state() == State::Unmanaged);
    source_slot.clear_private();
    // A child of `vfork` must leave its parent's slots alone.
    if !is_all_unmanaged && forks::shares_parents_memory() {
        return duplicate();
    }
    let fd = match to.zip(target) {
        // The call closes `to`, unless `from` is not open, in which case it fails. Unmanaged slots
        // have nothing to lose, so they skip the system call that checks `from`.
        Some((to, target)) if is_all_unmanaged || hidden::file_at(from).is_some() => {
            if hidden::is_hidden(to) {
                companion::remove_using_fd(to);
            }
            closing(target, duplicate)
        }
        _ => duplicate(),
    };
    keeping_errno(|| init_duplicate_slot(from, source_slot, fd));
    fd
}

/// Initialises the slot of `fd`, a new duplicate of `from`, whose slot is `source_slot`.
fn init_duplicate_slot(from: c_int, source_slot: &Slot, fd: c_int) {
    let state = match source_slot.state() {
        // The duplicate has no companion until `give_to_duplicate` below succeeds.
        State::ListenerWithCompanion => State::KernelTcp,
        State::UdpWithCompanion => State::KernelUdp,
        State::Hidden => State::Unmanaged,
        state => state,
    };
    let local_flags = source_slot.local_flags()
        & (LocalFlags::IPV6
            | LocalFlags::NO_IPV4
            | LocalFlags::FILTERED
            | LocalFlags::ADDRESS_BOUND
            | LocalFlags::ESTABLISHED
            | LocalFlags::DAEMON_HAS_COPY
            | LocalFlags::UNKNOWN_HISTORY)
        | LocalFlags::FILE_FLAGS_CHANGED;
    // SAFETY: the descriptor is open, and the program cannot close it before this call has returned
    // it.
    if let (Some(_), Ok(copy)) = (init_slot(fd, state, local_flags), unsafe {
        Socket::borrow(fd)
    }) {
        copy.slot
            .duplicate_of
            .store(table::original_fd(from) + 1, Relaxed);
        original::copy(source_slot, copy.slot);
        // If this fails, the duplicate asks the daemon for the companion when it is used.
        let _ = companion::give_to_duplicate(source_slot, copy);
    }
}
