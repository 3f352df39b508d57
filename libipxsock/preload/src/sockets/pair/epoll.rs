//! Records a socket's epoll registrations, and repeats them when another file is put under the
//! socket's descriptor, or when the socket gains a [companion](crate::sockets::companion).
//!
//! A companion is registered beside its socket with the same `data`. Its events therefore look like
//! the socket's own, even to a process that waits without this library.
//!
//! The [crate root](crate) defines *slot*.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, epoll_event};
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use crate::process::forks;
use crate::process::table::{self, MAX_REGISTRATIONS, Registration, Slot, State};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked};

/// The event bits that a companion's registration copies from its socket's.
const MIRRORED: c_int = libc::EPOLLIN
    | libc::EPOLLRDNORM
    | libc::EPOLLET
    | libc::EPOLLONESHOT
    | libc::EPOLLEXCLUSIVE
    | libc::EPOLLWAKEUP;

/// The value that this library puts in a registration's `events` once the registration has fired
/// under `EPOLLONESHOT`. It asks for no event. Bit 27, which means nothing to programs,
/// distinguishes it from a program's own value.
pub const DISARMED: u32 = libc::EPOLLONESHOT as u32 | 1 << 27;

/// Calls libc's `epoll_ctl`.
pub fn control(epoll: c_int, operation: c_int, fd: c_int, mut event: epoll_event) -> Result<c_int> {
    // SAFETY: `epoll_ctl` reads only `event`, which is a local.
    checked(unsafe { real::epoll_ctl(epoll, operation, fd, &mut event) })
}

/// The epoll instance and the event of a registration, or `None` if the entry is free.
fn load_registration(registration: &Registration) -> Option<(c_int, epoll_event)> {
    let event = epoll_event {
        events: registration.events.load(Relaxed),
        u64: registration.data.load(Relaxed),
    };
    // The field holds the instance's descriptor plus one, so that 0 can mean a free entry.
    let epoll = registration.epoll.load(SeqCst) - 1;
    (epoll >= 0).then_some((epoll, event))
}

/// The epoll instances in which the descriptor of `slot` is recorded as registered, each with its
/// event.
pub fn registrations(slot: &Slot) -> impl Iterator<Item = (c_int, epoll_event)> {
    slot.registrations().filter_map(load_registration)
}

/// Whether two descriptors refer to the same epoll instance.
pub fn is_same(first: c_int, second: c_int) -> bool {
    first == second || table::original_fd(first) == table::original_fd(second)
}

/// Records a registration that the kernel has accepted, or with `None` its removal. Returns false
/// if the slot has no room for another registration.
pub fn record_registration(slot: &Slot, epoll: c_int, event: Option<epoll_event>) -> bool {
    let known = slot.registrations().find(|entry| {
        load_registration(entry).is_some_and(|(instance, _)| is_same(instance, epoll))
    });
    let Some(event) = event else {
        known.inspect(|entry| entry.epoll.store(0, SeqCst));
        return true;
    };
    let claim = || {
        slot.registrations().find(|entry| {
            entry
                .epoll
                .compare_exchange(0, epoll + 1, SeqCst, SeqCst)
                .is_ok()
        })
    };
    let entry = known.or_else(claim).or_else(|| {
        slot.grow_registrations();
        claim()
    });
    entry.is_some_and(|entry| {
        entry.events.store(event.events, Relaxed);
        entry.data.store(event.u64, Relaxed);
        entry.creator_pid.store(forks::owner(), Relaxed);
        entry.epoll.store(epoll + 1, SeqCst);
        true
    })
}

/// Runs `replace`, which puts another file under `fd`, and moves the old file's registrations to
/// the new one.
pub fn carry_over(slot: &Slot, fd: c_int, replace: impl FnOnce() -> Result<()>) -> Result<()> {
    // A removal fails if the instance was closed, or if another process has already moved the
    // registration. Only registrations that were removed are added again.
    let mut removed = [false; MAX_REGISTRATIONS];
    for (registration, is_removed) in slot.registrations().zip(&mut removed) {
        *is_removed = load_registration(registration)
            .is_some_and(|(epoll, event)| control(epoll, EPOLL_CTL_DEL, fd, event).is_ok());
    }
    let result = replace();
    let to_add = slot
        .registrations()
        .zip(removed)
        .filter(|(_, is_removed)| *is_removed);
    for (epoll, event) in to_add.filter_map(|(registration, _)| load_registration(registration)) {
        let _ = control(epoll, EPOLL_CTL_ADD, fd, event);
    }
    result
}

/// Registers a companion in `epoll` with the `MIRRORED` bits of its socket's `event`. For an
/// edge-triggered UDP socket, `EPOLLOUT` is copied too, because the socket's sends block while the
/// companion's send buffer is full, so the program needs an event when that buffer has room again.
pub fn register_companion(slot: &Slot, epoll: c_int, companion_fd: c_int, mut event: epoll_event) {
    let output_events =
        match slot.state() == State::UdpWithCompanion && event.events & libc::EPOLLET as u32 != 0 {
            true => libc::EPOLLOUT,
            false => 0,
        };
    event.events &= (MIRRORED | output_events) as u32;
    if control(epoll, EPOLL_CTL_ADD, companion_fd, event) == Err(CallError::Errno(libc::EEXIST)) {
        let _ = control(epoll, EPOLL_CTL_MOD, companion_fd, event);
    }
}

/// The registrations that this process maintains. After `fork`, parent and child share their epoll
/// instances. A child leaves its parent's registrations alone, unless the parent has exited.
fn own_registrations(slot: &Slot) -> impl Iterator<Item = (c_int, epoll_event)> {
    let has_ended =
        |pid| Pid::from_raw(pid).is_none_or(|pid| test_kill_process(pid) == Err(Errno::SRCH));
    slot.registrations().filter_map(move |registration| {
        let creator = registration.creator_pid.load(Relaxed);
        load_registration(registration).filter(|_| creator == forks::owner() || has_ended(creator))
    })
}

/// Registers a new companion in each instance of `own_registrations` that still contains its
/// socket. To test whether an instance contains the socket, this adds the socket again, and expects
/// `EEXIST`.
pub fn register_companion_in_all(slot: &Slot, fd: c_int, companion_fd: c_int) {
    for (epoll, event) in own_registrations(slot) {
        match control(epoll, EPOLL_CTL_ADD, fd, event) {
            Err(CallError::Errno(libc::EEXIST)) => {
                register_companion(slot, epoll, companion_fd, event)
            }
            // The socket was not in this instance, so the number `epoll` has been reused for
            // another instance. Undo the add.
            Ok(_) => _ = control(epoll, EPOLL_CTL_DEL, fd, event),
            Err(_) => {}
        }
    }
}

/// Removes a pair or companion from epoll before it is closed. This is needed if the daemon holds a
/// duplicate of it. epoll keeps a registration until the file's last descriptor closes, so the
/// program would otherwise get events for a closed socket.
pub fn deregister_from_all(slot: &Slot, pair_fd: c_int) {
    for (epoll, event) in own_registrations(slot) {
        let _ = control(epoll, EPOLL_CTL_DEL, pair_fd, event);
    }
}
