//! Input on a socket that has a companion: from the kernel or from the node, whichever has some.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::Descriptor;
use rustix::event::{Timespec, epoll};
use rustix::net::sockopt::Timeout;

use super::waiters::Waiter;
use super::{companion, resolve};
use crate::base::edge::{Result, Stop};
use crate::base::kernel;
use crate::process::table::{Marks, Slot, Socket};
use crate::process::wait::{Wait, watch};

/// What an attempt gives when its side has no input.
pub const NOTHING: Stop = Stop::Fail(libc::EAGAIN);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Node,
    Kernel,
    /// The kernel, on a socket that has been shut down for reading.
    KernelAtEnd,
}

/// Which to look at first. It is whichever had something last time, but not for ever.
pub fn is_nodes_turn(slot: &Slot) -> bool {
    const IN_A_ROW: u32 = 16;
    if slot.turns.load(Relaxed) >= IN_A_ROW {
        slot.turns.store(0, Relaxed);
        slot.mark(Marks::NODE_FIRST, !slot.has(Marks::NODE_FIRST));
    }
    slot.has(Marks::NODE_FIRST)
}

/// Notes which has had something. A peek is not counted, so that the receive after it gets the same.
pub fn note_turn(slot: &Slot, was_node: bool, is_peek: bool) {
    slot.mark(Marks::NODE_FIRST, was_node);
    slot.turns.fetch_add((!is_peek).into(), Relaxed);
}

/// Makes `attempt` on each side, and waits in between unless the socket or `call_flags` say not to.
pub fn take<T>(
    socket: Socket,
    call_flags: c_int,
    mut attempt: impl FnMut(Socket, Side) -> Result<T>,
) -> Result<T> {
    match try_both(socket, call_flags, Side::Kernel, &mut attempt) {
        Err(NOTHING) if !kernel::is_nonblocking(socket.fd, call_flags)? => {}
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
        resolve::state_for_input(socket);
        let waiter = Waiter::on(socket);
        let queue = companion::number(socket.slot).unwrap_or(-1);
        socket.check_open()?;
        let own = edges.as_ref().map_or(socket.number(), AsRawFd::as_raw_fd);
        let [mut own, queued] = wait.until([
            watch(own, libc::POLLIN | libc::POLLRDHUP),
            watch(queue, libc::POLLIN),
        ])?;
        // If it was a signal that ended the wait, the kernel would now find the descriptor closed.
        if let Some(copy) = waiter.as_ref().and_then(Waiter::copy) {
            return try_both(copy, call_flags, Side::Kernel, attempt).map_err(|stop| match stop {
                NOTHING => Stop::Fail(libc::EBADF),
                stop => stop,
            });
        }
        socket.check_open()?;
        if let Some(edges) = &edges {
            own = next_edge(edges);
        }
        if (own == 0) != (queued == 0) {
            note_turn(socket.slot, own == 0, true);
        }
        let kernel = match own & libc::POLLRDHUP {
            0 => Side::Kernel,
            _ => Side::KernelAtEnd,
        };
        match try_both(socket, call_flags, kernel, attempt) {
            Err(NOTHING) if own & libc::POLLERR != 0 && edges.is_none() => {
                edges = Some(watch_edges(socket)?)
            }
            Err(NOTHING) => {}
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
    let mut room = [MaybeUninit::<epoll::Event>::uninit()];
    match epoll::wait(edges, &mut room, Some(&Timespec::default())) {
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
    let sides = match kernel == Side::KernelAtEnd || is_nodes_turn(socket.slot) {
        true => [Side::Node, kernel],
        false => [kernel, Side::Node],
    };
    for side in sides {
        match attempt(socket, side) {
            Err(NOTHING) => {}
            result => {
                note_turn(
                    socket.slot,
                    side == Side::Node,
                    call_flags & libc::MSG_PEEK != 0,
                );
                return result;
            }
        }
    }
    Err(NOTHING)
}
