//! Keeps the table in step as the program makes, copies and closes descriptors.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use super::{companion, waiters};
use crate::base::edge::keeping_errno;
use crate::process::table::{self, Marks, Slot, Socket, State};
use crate::process::{forks, hidden};

/// Starts the entry of a descriptor that a call has just made.
pub fn note_new(fd: c_int, state: State, marks: Marks) -> Option<&'static Slot> {
    let slot = table::slot(fd)?;
    // What was there has been closed behind the library's back.
    companion::remove(slot);
    slot.reset(state, marks);
    Some(slot)
}

/// Notes a new socket, from the type and flags that `socket` was given.
pub fn note_socket(fd: c_int, state: State, is_ipv6: bool, kind: c_int) {
    let mut marks = Marks::empty();
    marks.set(Marks::IPV6, is_ipv6);
    marks.set(Marks::NONBLOCK, kind & libc::SOCK_NONBLOCK != 0);
    marks.set(Marks::CLOEXEC, kind & libc::SOCK_CLOEXEC != 0);
    if let Some(slot) = note_new(fd, state, marks) {
        slot.note_private();
    }
}

/// Whether it matters who closes a descriptor. Otherwise a child of `vfork` does its parent no harm by
/// changing the entry, and the system call that would tell the two apart is saved.
fn needs_its_owner(slot: &Slot) -> bool {
    match slot.state() {
        State::Unknown | State::Raw => false,
        State::Stream => !slot.has(Marks::ESTABLISHED),
        _ => true,
    }
}

/// Runs `close`, which closes `socket` or puts another file in its place.
pub fn closing<T>(socket: Socket, close: impl FnOnce() -> T) -> T {
    let slot = socket.slot;
    if needs_its_owner(slot) && forks::shares_parents_memory() {
        return close();
    }
    keeping_errno(|| waiters::provide_copies(socket));
    // The lease goes after the socket, so that the daemon finds that closed at its first look.
    let _companion = companion::Companion::of(slot);
    companion::remove(slot);
    slot.note_close();
    close()
}

/// Runs `duplicate`, which copies `from` to the number `to`, or with `None` to any.
pub fn copying(from: c_int, to: Option<c_int>, duplicate: impl FnOnce() -> c_int) -> c_int {
    let Some(original) = table::slot(from).filter(|_| to != Some(from)) else {
        return duplicate();
    };
    // SAFETY: the program has passed it to the call, to be closed.
    let target = to.and_then(|to| unsafe { Socket::lent(to) }.ok());
    let is_all_plain = [Some(original), target.map(|target| target.slot)]
        .iter()
        .flatten()
        .all(|slot| slot.state() == State::Raw);
    original.note_copy();
    if !is_all_plain && forks::shares_parents_memory() {
        return duplicate();
    }
    let fd = match to.zip(target) {
        // If `from` is not open, the call fails and closes nothing.
        Some((to, target)) if is_all_plain || hidden::file_at(from).is_some() => {
            if hidden::is_hidden(to) {
                companion::give_up(to);
            }
            closing(target, duplicate)
        }
        _ => duplicate(),
    };
    keeping_errno(|| note_copy(from, original, fd));
    fd
}

fn note_copy(from: c_int, original: &Slot, fd: c_int) {
    let state = match original.state() {
        State::Listener => State::KernelTcp,
        State::Udp => State::KernelUdp,
        State::Hidden => State::Raw,
        state => state,
    };
    let marks = original.marks()
        & (Marks::IPV6
            | Marks::NO_IPV4
            | Marks::FILTERED
            | Marks::IN_PROGRESS
            | Marks::ESTABLISHED
            | Marks::UNSEEN)
        | Marks::TRAITS_CHANGED;
    // SAFETY: the call that has just made the descriptor has not yet returned it.
    if let (Some(_), Ok(copy)) = (note_new(fd, state, marks), unsafe { Socket::lent(fd) }) {
        copy.slot
            .copy_of
            .store(table::first_number(from) + 1, Relaxed);
        // If this fails, the copy asks the daemon when it is used.
        let _ = companion::copy(original, copy);
    }
}
