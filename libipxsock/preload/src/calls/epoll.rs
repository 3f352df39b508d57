//! `epoll_ctl` and the calls that wait on an epoll instance.
//!
//! The [crate root](crate) defines *pair* and *companion*.

use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use libc::{EPOLL_CTL_DEL, EPOLL_CTL_MOD, epoll_event, sigset_t, timespec};
use rustix::event::PollFlags;

use super::on_socket;
use crate::process::table::{self, Slot, Socket, State};
use crate::sockets::companion::{self, Companion, server};
use crate::sockets::identify;
use crate::sockets::pair::epoll;
use crate::sys::countdown::Countdown;
use crate::sys::result::{CallError, checked, keeping_errno};
use crate::sys::{kernel, real};

/// No descriptor above this one [is undecided](is_undecided). -1 means that none is undecided.
static HIGHEST_UNDECIDED: AtomicI32 = AtomicI32::new(-1);

/// Whether a descriptor is *undecided*: it is registered in epoll and is still a plain kernel
/// socket, but another [holder](crate::sockets::identify) of the socket may yet give it a pair or a
/// companion.
fn is_undecided(slot: &Slot) -> bool {
    matches!(
        slot.state(),
        State::KernelTcp | State::KernelUdp | State::UnboundIpx
    ) && epoll::registrations(slot).next().is_some()
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn epoll_ctl(
    epoll: c_int,
    operation: c_int,
    fd: c_int,
    event: *mut epoll_event,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    let c_library = || unsafe { real::epoll_ctl(epoll, operation, fd, event) };
    let ours = |socket: Socket| {
        if identify::state_unless_sandboxed(socket, identify::state_for_input) == State::Hidden {
            return Err(CallError::PassThrough);
        }
        checked(c_library())?;
        // SAFETY: the kernel has just read `event`, as it does for all but `EPOLL_CTL_DEL`.
        let event = (operation != EPOLL_CTL_DEL).then(|| unsafe { event.read_unaligned() });
        // If the table has no room to record the registration, the library cannot repeat it for a
        // companion. The registration then covers only the kernel socket.
        if !epoll::record_registration(socket.slot, epoll, event) {
            return Ok(0);
        }
        // If a UDP socket is registered with `EPOLLONESHOT`, create its companion now. If it were
        // created later, the library could not tell whether the socket's registration had already
        // fired, and so whether to arm the companion's.
        if socket.slot.state() == State::KernelUdp
            && event.is_some_and(|event| event.events & libc::EPOLLONESHOT as u32 != 0)
        {
            server::synchronize_udp(socket);
        }
        match (Companion::of(socket.slot), event) {
            (Some(companion), Some(event)) => companion.register(socket.slot, epoll, event),
            (Some(companion), None) => {
                _ = epoll::control(epoll, EPOLL_CTL_DEL, companion.number(), NO_EVENT)
            }
            (None, _) if is_undecided(socket.slot) => _ = HIGHEST_UNDECIDED.fetch_max(fd, SeqCst),
            (None, _) => {}
        }
        Ok(0)
    };
    // SAFETY: the program passed `fd` to this call.
    unsafe { on_socket(fd, ours, c_library) }
}

const NO_EVENT: epoll_event = epoll_event { events: 0, u64: 0 };

/// Gives each [undecided](is_undecided) socket any pair or [companion](crate::sockets::companion)
/// that another holder has made for it. A program that only waits in epoll makes no other call
/// during which the library could fetch them.
fn synchronize() {
    if HIGHEST_UNDECIDED.load(SeqCst) < 0 {
        return;
    }
    let Ok(highest) = u32::try_from(HIGHEST_UNDECIDED.swap(-1, SeqCst)) else {
        return;
    };
    for (fd, slot) in table::slots(0..=highest).filter(|(_, slot)| is_undecided(slot)) {
        // SAFETY: the program has registered `fd` in an epoll instance, so `fd` is indirectly an
        // argument of this wait.
        if let Ok(socket) = unsafe { Socket::borrow(fd) } {
            identify::state_unless_sandboxed(socket, identify::state_for_input);
        }
        if is_undecided(slot) {
            HIGHEST_UNDECIDED.fetch_max(fd, SeqCst);
        }
    }
}

/// Merges the events of each socket with those of its companion. Returns the number of events left.
fn merge(epoll: c_int, events: &mut [epoll_event]) -> usize {
    let (mut len, mut index) = (events.len(), 0);
    while index < len {
        let data = events[index].u64;
        let find_registration = |slot: &Slot| {
            epoll::registrations(slot)
                .find(|(instance, event)| epoll::is_same(*instance, epoll) && { event.u64 } == data)
        };
        // A socket and its companion are registered with the same `data`. Find that socket.
        let owner = companion::may_be_registered(data)
            .then(|| {
                companion::owners()
                    .find_map(|(fd, slot)| Some((fd, slot, find_registration(slot)?.1)))
            })
            .flatten();
        if let Some((fd, slot, registration)) = owner {
            if let Some(other) = (index + 1..len).find(|&other| { events[other].u64 } == data) {
                events[index].events |= events[other].events;
                events.copy_within(other + 1..len, other);
                len -= 1;
            }
            let Some(adjusted) = adjust_events(epoll, fd, slot, registration, events[index].events)
            else {
                events.copy_within(index + 1..len, index);
                len -= 1;
                continue;
            };
            events[index].events = adjusted;
        }
        index += 1;
    }
    len
}

/// Makes a socket and its companion behave as one registration. `registration` is the socket's
/// recorded registration, and `events` is what the kernel reported for the two together. Returns
/// the events that the kernel would report for a single file, or `None` if it would report none.
fn adjust_events(
    epoll: c_int,
    fd: c_int,
    slot: &Slot,
    registration: epoll_event,
    mut events: u32,
) -> Option<u32> {
    const ALWAYS: u32 = (libc::EPOLLHUP | libc::EPOLLERR) as u32;
    let has = |flag: c_int| registration.events & flag as u32 != 0;
    let Some(companion) = Companion::of(slot) else {
        return Some(events);
    };
    // The companion has hung up because the daemon has exited. The kernel socket still works, so
    // hide the hang-up from the program. Re-arm the socket's own registration, because the hidden
    // event may have included its only report, if it is edge-triggered or one-shot.
    if events & libc::EPOLLHUP as u32 != 0 && kernel::has_hung_up(companion.fd()) {
        companion::remove(slot);
        HIGHEST_UNDECIDED.fetch_max(fd, SeqCst);
        let _ = epoll::control(epoll, EPOLL_CTL_MOD, fd, registration);
        return None;
    }
    // `EPOLLHUP` and `EPOLLERR` cannot be masked, so the kernel may still report them for a
    // registration that the library disarmed. Hide them, because a one-shot registration that has
    // fired must report nothing.
    if registration.events == epoll::DISARMED && events & !ALWAYS == 0 {
        return None;
    }
    // With `EPOLLONESHOT`, the kernel has disarmed only the registration that fired, so disable the
    // other one too. The companion may be the one that fired if it has events now, or if the
    // registration is edge-triggered. In those cases, disarm the socket's registration. Always
    // remove the companion's: the program's next `epoll_ctl` adds it again.
    if has(libc::EPOLLONESHOT) {
        let disarmed = epoll_event {
            events: epoll::DISARMED,
            ..registration
        };
        epoll::record_registration(slot, epoll, Some(disarmed));
        if !kernel::events(companion.fd(), PollFlags::IN).is_empty() || has(libc::EPOLLET) {
            let _ = epoll::control(epoll, EPOLL_CTL_MOD, fd, disarmed);
        }
        let _ = epoll::control(epoll, EPOLL_CTL_DEL, companion.number(), NO_EVENT);
    }
    // The kernel reports all of a file's current events with each edge. This edge may have come
    // from the companion alone, so add the kernel socket's events.
    if has(libc::EPOLLET)
        && slot.state() == State::UdpWithCompanion
        // SAFETY: the program has registered `fd` in an epoll instance, so `fd` is indirectly an
        // argument of this wait.
        && let Ok(socket) = unsafe { Socket::borrow(fd) }
    {
        let wanted = PollFlags::from_bits_truncate(registration.events as u16);
        events |= u32::from(kernel::events(socket.fd, wanted).bits());
    }
    Some(events)
}

/// Runs `wait`, which is a form of `epoll_wait`, and merges companions' events into the events of
/// their sockets. If that leaves no event for the program, runs `wait` again. The caller must
/// therefore make `wait` use only what is left of the timeout.
///
/// # Safety
/// `wait` writes as many events to `events` as it returns.
pub(super) unsafe fn wait_and_merge(
    epoll: c_int,
    events: *mut epoll_event,
    wait: impl Fn() -> c_int,
) -> c_int {
    loop {
        keeping_errno(synchronize);
        let count = wait();
        if count <= 0 {
            return count;
        }
        // SAFETY: the caller meets this function's safety requirements.
        let events = unsafe { std::slice::from_raw_parts_mut(events, count as usize) };
        if let count @ 1.. = keeping_errno(|| merge(epoll, events)) {
            return count as c_int;
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_wait(
    epoll: c_int,
    events: *mut epoll_event,
    capacity: c_int,
    timeout: c_int,
) -> c_int {
    let left = Countdown::new();
    // SAFETY: these are the program's own arguments, except for the timeout of a repeated wait.
    unsafe {
        wait_and_merge(epoll, events, || {
            real::epoll_wait(epoll, events, capacity, left.millis(timeout))
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_pwait(
    epoll: c_int,
    events: *mut epoll_event,
    capacity: c_int,
    timeout: c_int,
    mask: *const sigset_t,
) -> c_int {
    let left = Countdown::new();
    // SAFETY: these are the program's own arguments, except for the timeout of a repeated wait.
    unsafe {
        wait_and_merge(epoll, events, || {
            real::epoll_pwait(epoll, events, capacity, left.millis(timeout), mask)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_pwait2(
    epoll: c_int,
    events: *mut epoll_event,
    capacity: c_int,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    let left = Countdown::new();
    // SAFETY: these are the program's own arguments, except for the timeout of a repeated wait.
    unsafe {
        wait_and_merge(epoll, events, || {
            real::epoll_pwait2(epoll, events, capacity, left.pointer(timeout), mask)
        })
    }
}
