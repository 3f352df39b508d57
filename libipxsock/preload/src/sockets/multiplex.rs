//! Receives or accepts on a socket that has a [companion](crate::sockets::companion), from
//! whichever of the kernel and the node has input.
//!
//! The [crate root](crate) defines *node*.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::Descriptor;
use rustix::event::{Timespec, epoll};
use rustix::net::sockopt::Timeout;

use super::companion::waiters::Waiter;
use super::{companion, identify};
use crate::process::table::{LocalFlags, Slot, Socket};
use crate::process::wait::{Wait, watch};
use crate::sys::kernel;
use crate::sys::result::{CallError, Result};

/// The result of an attempt on a side that has no input.
pub const WOULD_BLOCK: CallError = CallError::Errno(libc::EAGAIN);

/// Where to look for input: in the companion (`Node`) or in the kernel socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Node,
    Kernel,
    /// The kernel socket, after a shutdown for reading. An empty queue then means end-of-file.
    KernelAtEnd,
}

/// Whether to try the node before the kernel. The side that supplied the most recent input goes
/// first, but the order flips regularly so that neither side starves.
pub fn prefers_node(slot: &Slot) -> bool {
    const IN_A_ROW: u32 = 16;
    if slot.receives_in_a_row.load(Relaxed) >= IN_A_ROW {
        slot.receives_in_a_row.store(0, Relaxed);
        slot.set_flags(LocalFlags::NODE_FIRST, !slot.has(LocalFlags::NODE_FIRST));
    }
    slot.has(LocalFlags::NODE_FIRST)
}

/// Records which side had input. An attempt that consumed nothing, such as a peek, does not count
/// towards flipping the order, so the following receive gets the same datagram.
pub fn record_source(slot: &Slot, was_node: bool, consumed_nothing: bool) {
    slot.set_flags(LocalFlags::NODE_FIRST, was_node);
    slot.receives_in_a_row
        .fetch_add((!consumed_nothing).into(), Relaxed);
}

/// Calls `attempt`, which must not block, on each side (the kernel socket and the companion) until
/// one has input. Blocks between rounds, unless the socket or `call_flags` forbid that.
pub fn take<T>(
    socket: Socket,
    call_flags: c_int,
    mut attempt: impl FnMut(Socket, Side) -> Result<T>,
) -> Result<T> {
    match try_both(socket, call_flags, Side::Kernel, &mut attempt) {
        Err(WOULD_BLOCK) if !kernel::is_nonblocking(socket.fd, call_flags)? => {}
        result => return result,
    }
    wait_and_take(
        socket,
        call_flags,
        &Wait::new(socket.fd, Timeout::Recv)?,
        &mut attempt,
    )
}

/// The blocking part of [`take`]: waits for either side to become ready, tries both, and repeats.
fn wait_and_take<T>(
    socket: Socket,
    call_flags: c_int,
    wait: &Wait,
    attempt: &mut impl FnMut(Socket, Side) -> Result<T>,
) -> Result<T> {
    // Once this is set, the loop waits on it instead of on the kernel socket: see `watch_edges`.
    let mut edge_epoll: Option<Descriptor> = None;
    loop {
        // If the companion was lost with its daemon, get a new one from the next daemon.
        identify::state_for_input(socket);
        let waiter = Waiter::on(socket);
        let companion_fd = companion::number(socket.slot).unwrap_or(-1);
        socket.check_open()?;
        let kernel_fd = edge_epoll
            .as_ref()
            .map_or(socket.number(), AsRawFd::as_raw_fd);
        let [mut kernel_events, companion_events] = wait.until([
            watch(kernel_fd, libc::POLLIN | libc::POLLRDHUP),
            watch(companion_fd, libc::POLLIN),
        ])?;
        // If another thread closed the socket, it left us a duplicate. The close itself does not
        // end the wait, so if the duplicate has no input, a signal must have ended it. Linux would
        // then restart the call on the closed descriptor, and fail with `EBADF`.
        if let Some(duplicate) = waiter.as_ref().and_then(Waiter::duplicate) {
            return try_both(duplicate, call_flags, Side::Kernel, attempt).map_err(|error| {
                match error {
                    WOULD_BLOCK => CallError::Errno(libc::EBADF),
                    error => error,
                }
            });
        }
        socket.check_open()?;
        if let Some(edge_epoll) = &edge_epoll {
            kernel_events = next_edge(edge_epoll);
        }
        // If only one side is ready, try that side first. `true` says that nothing was consumed.
        if (kernel_events == 0) != (companion_events == 0) {
            record_source(socket.slot, kernel_events == 0, true);
        }
        let kernel_side = match kernel_events & libc::POLLRDHUP {
            0 => Side::Kernel,
            _ => Side::KernelAtEnd,
        };
        match try_both(socket, call_flags, kernel_side, attempt) {
            Err(WOULD_BLOCK) if kernel_events & libc::POLLERR != 0 && edge_epoll.is_none() => {
                edge_epoll = Some(watch_edges(socket)?)
            }
            Err(WOULD_BLOCK) => {}
            result => return result,
        }
    }
}

/// Creates an edge-triggered epoll instance to wait on instead of the socket. `poll` would return
/// at once for as long as the socket's error queue is not empty, although a normal receive ignores
/// that queue.
fn watch_edges(socket: Socket) -> Result<Descriptor> {
    let edge_epoll: Descriptor = epoll::create(epoll::CreateFlags::CLOEXEC)?.into();
    let events = epoll::EventFlags::IN | epoll::EventFlags::RDHUP | epoll::EventFlags::ET;
    epoll::add(&edge_epoll, socket.fd, epoll::EventData::new_u64(0), events)?;
    Ok(edge_epoll)
}

/// Takes the next events from the instance that [`watch_edges`] created. epoll's event bits are the
/// same as `poll`'s.
fn next_edge(edge_epoll: &Descriptor) -> i16 {
    let mut buffer = [MaybeUninit::<epoll::Event>::uninit()];
    match epoll::wait(edge_epoll, &mut buffer, Some(&Timespec::default())) {
        Ok(([event], _)) => { event.flags }.bits() as i16,
        _ => 0,
    }
}

/// Calls `attempt` once on each side, in the preferred order, until one side has input.
fn try_both<T>(
    socket: Socket,
    call_flags: c_int,
    kernel_side: Side,
    attempt: &mut impl FnMut(Socket, Side) -> Result<T>,
) -> Result<T> {
    // After a shutdown, datagrams that are queued in the companion come before end-of-file.
    let sides = match kernel_side == Side::KernelAtEnd || prefers_node(socket.slot) {
        true => [Side::Node, kernel_side],
        false => [kernel_side, Side::Node],
    };
    for side in sides {
        match attempt(socket, side) {
            Err(WOULD_BLOCK) => {}
            result => {
                record_source(
                    socket.slot,
                    side == Side::Node,
                    call_flags & libc::MSG_PEEK != 0,
                );
                return result;
            }
        }
    }
    Err(WOULD_BLOCK)
}
