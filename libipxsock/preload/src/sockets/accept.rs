//! `accept`, from the node alone or from the node and the kernel in turn.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use ipxcontrol::{Address, Descriptor, SocketKey, pair};
use rustix::event::PollFlags;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::net::RecvFlags;

use super::companion::{self, Companion};
use super::multiplex::{self, Side, WOULD_BLOCK};
use super::pair::{flags, replace};
use crate::process::forks;
use crate::process::table::{LocalFlags, Socket};
use crate::sys::kernel;
use crate::sys::message::{self, Incoming};
use crate::sys::result::{CallError, Result, fail};

pub enum Accepted {
    /// The kernel has told the program the peer's address.
    Kernel(c_int),
    Node(Descriptor, Address),
}

/// Takes a connection from a queue without waiting, or `None` if the queue has hung up.
fn from_pair(
    listener: Socket,
    companion_fd: BorrowedFd,
    key: SocketKey,
    flags: c_int,
) -> Result<Option<Accepted>> {
    // A descriptor that finds no room is lost, and the connection with it. The kernel looks for room
    // before it finds that the queue is no listener.
    if rustix::net::accept(companion_fd)
        .map(Descriptor::from)
        .err()
        == Some(rustix::io::Errno::MFILE)
    {
        return fail(libc::EMFILE);
    }
    let mut receiving = RecvFlags::DONTWAIT;
    receiving.set(RecvFlags::CMSG_CLOEXEC, flags & libc::SOCK_CLOEXEC != 0);
    let (connection, header) = match pair::accept(companion_fd, key, receiving) {
        Ok(Some(accepted)) => accepted,
        Ok(None) => return Ok(None),
        // The daemon has gone, but what it queued is still to be taken.
        Err(rustix::io::Errno::CONNRESET) => return Err(WOULD_BLOCK),
        Err(errno) => return Err(errno.into()),
    };
    if flags & libc::SOCK_NONBLOCK != 0 {
        rustix::io::ioctl_fionbio(&connection, true)?;
    }
    if listener.slot.has(LocalFlags::TIMEOUTS) {
        replace::copy_timeouts(listener.fd, connection.as_fd())?;
    }
    Ok(header
        .remote
        .map(|remote| Accepted::Node(connection, remote)))
}

/// On an `AF_IPX` or `AF_UNSPEC` listener.
pub fn direct(listener: Socket, key: SocketKey, flags: c_int) -> Result<Accepted> {
    loop {
        match from_pair(listener, listener.fd, key, flags) {
            Ok(Some(accepted)) => return Ok(accepted),
            Ok(None) if flags::of(listener.fd) & flags::READ_SHUT != 0 => {
                return fail(libc::EINVAL);
            }
            Ok(None) => return fail(libc::ENETDOWN),
            Err(WOULD_BLOCK) => {}
            Err(error) => return Err(error),
        }
        // The kernel does the waiting, so `O_NONBLOCK`, `SO_RCVTIMEO` and signals work as in `accept`.
        let mut nothing = message::msghdr_of(std::ptr::null(), 0);
        // SAFETY: it has no buffer to write to.
        match unsafe { Incoming::new(&mut nothing) }.receive(listener.fd, libc::MSG_PEEK) {
            Ok(_) | Err(CallError::Errno(libc::ECONNRESET)) => listener.check_open()?,
            Err(error) => return Err(error),
        }
    }
}

/// On a kernel listener with a companion. `kernel_accept` makes the program's own call on a listener.
pub fn either(
    listener: Socket,
    flags: c_int,
    kernel_accept: impl Fn(c_int) -> Result<c_int>,
) -> Result<Accepted> {
    multiplex::take(listener, 0, |listener, side| match side {
        Side::Node => from_companion(listener, flags),
        _ => from_kernel(listener, || kernel_accept(listener.number())).map(Accepted::Kernel),
    })
}

fn from_companion(listener: Socket, flags: c_int) -> Result<Accepted> {
    let companion = Companion::of(listener.slot).ok_or(WOULD_BLOCK)?;
    from_pair(listener, companion.fd(), companion.key(), flags)?.ok_or_else(|| {
        companion::remove(listener.slot);
        WOULD_BLOCK
    })
}

/// `accept` cannot be told not to wait, and a thread that waited in it would miss the node's clients.
/// So those who share a blocking listener take turns to look at it and accept.
fn from_kernel(listener: Socket, kernel_accept: impl Fn() -> Result<c_int>) -> Result<c_int> {
    let is_ready = || !kernel::events(listener.fd, PollFlags::IN).is_empty();
    if !is_ready() {
        return Err(WOULD_BLOCK);
    }
    let Some(companion) = Companion::of(listener.slot) else {
        return kernel_accept();
    };
    if kernel::is_nonblocking(listener.fd, 0)? {
        return kernel_accept();
    }
    let _lock = AcceptLock::take(companion.fd());
    match is_ready() {
        true => kernel_accept(),
        false => Err(WOULD_BLOCK),
    }
}

/// The process in which a thread has the turn, or 0. A forked child does not wait for its parent's.
static ACCEPTING_PROCESS: AtomicI32 = AtomicI32::new(0);

/// Between processes it is a lock on the queue, which ends with its holder. One who has waited long
/// goes on without it.
struct AcceptLock<'a>(BorrowedFd<'a>);

impl<'a> AcceptLock<'a> {
    fn take(companion_fd: BorrowedFd<'a>) -> Self {
        forks::wait_briefly(|| ACCEPTING_PROCESS.swap(forks::owner(), SeqCst) != forks::owner());
        forks::wait_briefly(|| {
            fcntl_lock(companion_fd, FlockOperation::NonBlockingLockExclusive).is_ok()
        });
        Self(companion_fd)
    }
}

impl Drop for AcceptLock<'_> {
    fn drop(&mut self) {
        let _ = fcntl_lock(self.0, FlockOperation::NonBlockingUnlock);
        ACCEPTING_PROCESS.store(0, SeqCst);
    }
}
