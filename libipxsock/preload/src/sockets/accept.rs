//! `accept`, from the node alone or from the node and the kernel in turn.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ipxcontrol::{Address, Descriptor, SocketKey, pair};
use rustix::event::PollFlags;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::net::RecvFlags;
use rustix::net::sockopt::Timeout;

use super::companion::{self, Companion};
use super::{flags, resolve, swap};
use crate::base::edge::{Result, Stop, fail};
use crate::base::kernel;
use crate::base::message::{self, Incoming};
use crate::process::forks;
use crate::process::table::{Marks, Slot, Socket, State};
use crate::process::wait::{Wait, watch};

const NOTHING: Stop = Stop::Fail(libc::EAGAIN);

pub enum Accepted {
    /// The kernel has told the program the peer's address.
    Kernel(c_int),
    Node(Descriptor, Address),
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

/// Takes a connection from a queue without waiting, or `None` if the queue has hung up.
fn from_queue(
    listener: Socket,
    queue: BorrowedFd,
    key: SocketKey,
    flags: c_int,
) -> Result<Option<Accepted>> {
    let mut receiving = RecvFlags::DONTWAIT;
    receiving.set(RecvFlags::CMSG_CLOEXEC, flags & libc::SOCK_CLOEXEC != 0);
    let (connection, header) = match pair::accept(queue, key, receiving) {
        Ok(Some(accepted)) => accepted,
        Ok(None) => return Ok(None),
        // The daemon has gone, but what it queued is still to be taken.
        Err(rustix::io::Errno::CONNRESET) => return Err(NOTHING),
        Err(errno) => return Err(errno.into()),
    };
    if flags & libc::SOCK_NONBLOCK != 0 {
        rustix::io::ioctl_fionbio(&connection, true)?;
    }
    if listener.slot.has(Marks::TIMEOUTS) {
        swap::copy_timeouts(listener.fd, connection.as_fd())?;
    }
    Ok(header
        .remote
        .map(|remote| Accepted::Node(connection, remote)))
}

/// On an `AF_IPX` or `AF_UNSPEC` listener.
pub fn direct(listener: Socket, key: SocketKey, flags: c_int) -> Result<Accepted> {
    loop {
        match from_queue(listener, listener.fd, key, flags) {
            Ok(Some(accepted)) => return Ok(accepted),
            Ok(None) if flags::of(listener.fd) & flags::READ_SHUT != 0 => {
                return fail(libc::EINVAL);
            }
            Ok(None) => return fail(libc::ENETDOWN),
            Err(NOTHING) => {}
            Err(stop) => return Err(stop),
        }
        // The kernel does the waiting, so `O_NONBLOCK`, `SO_RCVTIMEO` and signals work as in `accept`.
        let mut nothing = message::of_parts(std::ptr::null(), 0);
        // SAFETY: it has no buffer to write to.
        match unsafe { Incoming::new(&mut nothing) }.receive(listener.fd, libc::MSG_PEEK) {
            Ok(_) | Err(Stop::Fail(libc::ECONNRESET)) => listener.check_open()?,
            Err(stop) => return Err(stop),
        }
    }
}

/// On a kernel listener with a companion. `kernel_accept` makes the program's own call.
pub fn either(
    listener: Socket,
    flags: c_int,
    kernel_accept: impl Fn() -> Result<c_int>,
) -> Result<Accepted> {
    let mut wait = None;
    loop {
        let mut is_nonblocking = None;
        let node_first = is_nodes_turn(listener.slot);
        for is_node in [node_first, !node_first] {
            let result = match is_node {
                true => from_companion(listener, flags),
                false => {
                    let is_nonblocking =
                        *is_nonblocking.insert(kernel::is_nonblocking(listener.fd, 0)?);
                    from_kernel(listener, is_nonblocking, &kernel_accept).map(Accepted::Kernel)
                }
            };
            if !matches!(result, Err(NOTHING)) {
                note_turn(listener.slot, is_node, false);
                return result;
            }
        }
        if is_nonblocking == Some(true) {
            return Err(NOTHING);
        }
        wait_for_either(listener, &mut wait)?;
    }
}

/// Waits for input on a socket or on its companion, and returns the socket's own events.
pub fn wait_for_either(socket: Socket, wait: &mut Option<Wait>) -> Result<i16> {
    // If the daemon has hung up, there may be another by now.
    if !resolve::state_for_input(socket).has_companion() {
        return Err(Stop::NotOurs);
    }
    let queue = Companion::of(socket.slot).map_or(-1, |companion| companion.number());
    let wait = match wait {
        Some(wait) => wait,
        None => wait.insert(Wait::new(socket.fd, Timeout::Recv)?),
    };
    let [own, queued] = wait.until([
        watch(socket.number(), libc::POLLIN | libc::POLLRDHUP),
        watch(queue, libc::POLLIN),
    ])?;
    socket.check_open()?;
    if (own == 0) != (queued == 0) {
        note_turn(socket.slot, own == 0, true);
    }
    Ok(own)
}

fn from_companion(listener: Socket, flags: c_int) -> Result<Accepted> {
    let companion = Companion::checked(listener).ok_or(NOTHING)?;
    from_queue(listener, companion.queue(), companion.key(), flags)?.ok_or_else(|| {
        companion::remove(listener.slot);
        NOTHING
    })
}

/// `accept` cannot be told not to wait, and a thread that waited in it would miss the node's clients.
/// So those who share a blocking listener take turns to look at it and accept.
fn from_kernel(
    listener: Socket,
    is_nonblocking: bool,
    kernel_accept: impl Fn() -> Result<c_int>,
) -> Result<c_int> {
    let is_ready = || !kernel::events(listener.fd, PollFlags::IN).is_empty();
    if is_nonblocking || listener.slot.state() != State::Listener {
        return kernel_accept();
    } else if !is_ready() {
        return Err(NOTHING);
    }
    let companion = Companion::of(listener.slot).ok_or(NOTHING)?;
    let _turn = Turn::take(companion.queue());
    match is_ready() {
        true => kernel_accept(),
        false => Err(NOTHING),
    }
}

/// The process in which a thread has the turn, or 0. A forked child does not wait for its parent's.
static TURN: AtomicI32 = AtomicI32::new(0);

/// Between processes it is a lock on the queue, which ends with its holder. One who has waited long
/// goes on without it.
struct Turn<'a>(BorrowedFd<'a>);

impl<'a> Turn<'a> {
    fn take(queue: BorrowedFd<'a>) -> Self {
        forks::wait_briefly(|| TURN.swap(forks::owner(), SeqCst) != forks::owner());
        forks::wait_briefly(|| fcntl_lock(queue, FlockOperation::NonBlockingLockExclusive).is_ok());
        Self(queue)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = fcntl_lock(self.0, FlockOperation::NonBlockingUnlock);
        TURN.store(0, SeqCst);
    }
}
