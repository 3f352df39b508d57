//! Keeps a socket's registrations in epoll instances, when it is replaced or gains a companion.
//!
//! A companion is registered beside its socket, with the same data. So its events look like the
//! socket's own to whoever waits, even without this library.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, epoll_event};
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use crate::process::forks;
use crate::process::table::{self, MAX_REGISTRATIONS, Registration, Slot, State};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked};

/// What a companion's registration has in common with its socket's.
const MIRRORED: c_int = libc::EPOLLIN
    | libc::EPOLLRDNORM
    | libc::EPOLLET
    | libc::EPOLLONESHOT
    | libc::EPOLLEXCLUSIVE
    | libc::EPOLLWAKEUP;

/// The events of a registration that has fired under `EPOLLONESHOT`. The other bit is none of the kernel's.
pub const DISARMED: u32 = libc::EPOLLONESHOT as u32 | 1 << 27;

pub fn control(epoll: c_int, operation: c_int, fd: c_int, mut event: epoll_event) -> Result<c_int> {
    // SAFETY: it reads one event.
    checked(unsafe { real::epoll_ctl(epoll, operation, fd, &mut event) })
}

fn iovecs(registration: &Registration) -> Option<(c_int, epoll_event)> {
    let event = epoll_event {
        events: registration.events.load(Relaxed),
        u64: registration.data.load(Relaxed),
    };
    let epoll = registration.epoll.load(SeqCst) - 1;
    (epoll >= 0).then_some((epoll, event))
}

/// The instances in which this process has registered a descriptor, and how.
pub fn registrations(slot: &Slot) -> impl Iterator<Item = (c_int, epoll_event)> {
    slot.registrations().filter_map(iovecs)
}

/// Whether two descriptors are one instance.
pub fn is_same(first: c_int, second: c_int) -> bool {
    first == second || table::original_fd(first) == table::original_fd(second)
}

/// Notes a registration that the kernel has taken, or with `None` its end. Returns whether there was room.
pub fn note(slot: &Slot, epoll: c_int, event: Option<epoll_event>) -> bool {
    let known = slot
        .registrations()
        .find(|entry| iovecs(entry).is_some_and(|(at, _)| is_same(at, epoll)));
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

/// Runs `replace`, which puts another file under `fd`, and registers that as the old one was.
pub fn carry_over(slot: &Slot, fd: c_int, replace: impl FnOnce() -> Result<()>) -> Result<()> {
    // If this fails, the instance has been closed, or another process has seen to it.
    let mut removed = [false; MAX_REGISTRATIONS];
    for (registration, is_removed) in slot.registrations().zip(&mut removed) {
        *is_removed = iovecs(registration)
            .is_some_and(|(epoll, event)| control(epoll, EPOLL_CTL_DEL, fd, event).is_ok());
    }
    let result = replace();
    let to_add = slot
        .registrations()
        .zip(removed)
        .filter(|(_, is_removed)| *is_removed);
    for (epoll, event) in to_add.filter_map(|(registration, _)| iovecs(registration)) {
        let _ = control(epoll, EPOLL_CTL_ADD, fd, event);
    }
    result
}

/// Registers the companion of `slot` as its socket is. A full one holds up a UDP socket's sends, and a
/// waiter for edges must hear when there is room again.
pub fn mirror(slot: &Slot, epoll: c_int, companion_fd: c_int, mut event: epoll_event) {
    let capacity =
        match slot.state() == State::UdpWithCompanion && event.events & libc::EPOLLET as u32 != 0 {
            true => libc::EPOLLOUT,
            false => 0,
        };
    event.events &= (MIRRORED | capacity) as u32;
    if control(epoll, EPOLL_CTL_ADD, companion_fd, event) == Err(CallError::Errno(libc::EEXIST)) {
        let _ = control(epoll, EPOLL_CTL_MOD, companion_fd, event);
    }
}

/// The registrations that are for this process to keep in step. A child leaves its parent's alone,
/// unless that has ended.
fn own_registrations(slot: &Slot) -> impl Iterator<Item = (c_int, epoll_event)> {
    let has_ended =
        |pid| Pid::from_raw(pid).is_none_or(|pid| test_kill_process(pid) == Err(Errno::SRCH));
    slot.registrations().filter_map(move |registration| {
        let maker = registration.creator_pid.load(Relaxed);
        iovecs(registration).filter(|_| maker == forks::owner() || has_ended(maker))
    })
}

/// Registers a new companion wherever its socket still is.
pub fn mirror_all(slot: &Slot, fd: c_int, companion_fd: c_int) {
    for (epoll, event) in own_registrations(slot) {
        match control(epoll, EPOLL_CTL_ADD, fd, event) {
            Err(CallError::Errno(libc::EEXIST)) => mirror(slot, epoll, companion_fd, event),
            // The number is another instance's now.
            Ok(_) => _ = control(epoll, EPOLL_CTL_DEL, fd, event),
            Err(_) => {}
        }
    }
}

/// Takes out a companion that is about to close. The daemon's copy would keep it registered, and the
/// program would get events for a socket that it has closed.
pub fn unmirror_all(slot: &Slot, companion_fd: c_int) {
    for (epoll, event) in own_registrations(slot) {
        let _ = control(epoll, EPOLL_CTL_DEL, companion_fd, event);
    }
}
