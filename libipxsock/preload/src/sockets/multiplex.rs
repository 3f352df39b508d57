//! Input on a socket that has a companion: from the kernel or from the node, whichever has some.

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

/// What an attempt gives when its side has no input.
pub const WOULD_BLOCK: CallError = CallError::Errno(libc::EAGAIN);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Node,
    Kernel,
    /// The kernel, on a socket that has been shut down for reading.
    KernelAtEnd,
}

/// Which to look at first. It is whichever had something last time, but not for ever.
pub fn prefers_node(slot: &Slot) -> bool {
    const IN_A_ROW: u32 = 16;
    if slot.receives_in_a_row.load(Relaxed) >= IN_A_ROW {
        slot.receives_in_a_row.store(0, Relaxed);
        slot.set_flags(LocalFlags::NODE_FIRST, !slot.has(LocalFlags::NODE_FIRST));
    }
    slot.has(LocalFlags::NODE_FIRST)
}

/// Notes which has had something. A peek is not counted, so that the receive after it gets the same.
pub fn note_source(slot: &Slot, was_node: bool, is_peek: bool) {
    slot.set_flags(LocalFlags::NODE_FIRST, was_node);
    slot.receives_in_a_row.fetch_add((!is_peek).into(), Relaxed);
}

/// Makes `attempt` on each side, and waits in between unless the socket or `call_flags` say not to.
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

fn wait_and_take<T>(
    socket: Socket,
    call_flags: c_int,
    wait: &Wait,
    attempt: &mut impl FnMut(Socket, Side) -> Result<T>,
) -> Result<T> {
    let mut edges: Option<Descriptor> = None;
    loop {
        // If its daemon has hung up, there may be another by now.
        identify::state_for_input(socket);
        let waiter = Waiter::on(socket);
        let companion_fd = companion::number(socket.slot).unwrap_or(-1);
        socket.check_open()?;
        let own = edges.as_ref().map_or(socket.number(), AsRawFd::as_raw_fd);
        let [mut own, companion_events] = wait.until([
            watch(own, libc::POLLIN | libc::POLLRDHUP),
            watch(companion_fd, libc::POLLIN),
        ])?;
        // If it was a signal that ended the wait, the kernel would now find the descriptor closed.
        if let Some(copy) = waiter.as_ref().and_then(Waiter::copy) {
            return try_both(copy, call_flags, Side::Kernel, attempt).map_err(
                |error| match error {
                    WOULD_BLOCK => CallError::Errno(libc::EBADF),
                    error => error,
                },
            );
        }
        socket.check_open()?;
        if let Some(edges) = &edges {
            own = next_edge(edges);
        }
        if (own == 0) != (companion_events == 0) {
            note_source(socket.slot, own == 0, true);
        }
        let kernel = match own & libc::POLLRDHUP {
            0 => Side::Kernel,
            _ => Side::KernelAtEnd,
        };
        match try_both(socket, call_flags, kernel, attempt) {
            Err(WOULD_BLOCK) if own & libc::POLLERR != 0 && edges.is_none() => {
                edges = Some(watch_edges(socket)?)
            }
            Err(WOULD_BLOCK) => {}
            result => return result,
        }
    }
}

/// `poll` reports an error for as long as the socket's error queue holds one, which a receive ignores.
fn watch_edges(socket: Socket) -> Result<Descriptor> {
    let edges: Descriptor = epoll::create(epoll::CreateFlags::CLOEXEC)?.into();
    let events = epoll::EventFlags::IN | epoll::EventFlags::RDHUP | epoll::EventFlags::ET;
    epoll::add(&edges, socket.fd, epoll::EventData::new_u64(0), events)?;
    Ok(edges)
}

/// epoll's bits are those of `poll`.
fn next_edge(edges: &Descriptor) -> i16 {
    let mut capacity = [MaybeUninit::<epoll::Event>::uninit()];
    match epoll::wait(edges, &mut capacity, Some(&Timespec::default())) {
        Ok(([event], _)) => { event.flags }.bits() as i16,
        _ => 0,
    }
}

fn try_both<T>(
    socket: Socket,
    call_flags: c_int,
    kernel: Side,
    attempt: &mut impl FnMut(Socket, Side) -> Result<T>,
) -> Result<T> {
    let sides = match kernel == Side::KernelAtEnd || prefers_node(socket.slot) {
        true => [Side::Node, kernel],
        false => [kernel, Side::Node],
    };
    for side in sides {
        match attempt(socket, side) {
            Err(WOULD_BLOCK) => {}
            result => {
                note_source(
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
