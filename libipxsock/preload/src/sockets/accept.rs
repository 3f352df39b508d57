//! `accept`, on a listener that is only on the node, or on both the node and the kernel.
//!
//! The [crate root](crate) defines *node*, *pair* and *key*.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use ipxcontrol::{Address, Descriptor, SocketKey, pair};
use rustix::event::PollFlags;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::net::RecvFlags;

use super::companion::{self, Companion};
use super::multiplex::{self, Side, WOULD_BLOCK};
use super::pair::flags;
use crate::process::forks;
use crate::process::table::Socket;
use crate::sys::kernel;
use crate::sys::message::{self, Incoming};
use crate::sys::result::{CallError, Result, fail};

pub enum Accepted {
    /// A connection over IP. The kernel has already written the peer's address for the program.
    Kernel(c_int),
    /// A connection on the node, and its peer.
    Node(Descriptor, Address),
}

/// Takes a connection from a listener's pair without blocking. `flags` are those of `accept4`.
/// Returns `None` if the pair has hung up.
fn from_pair(pair_fd: BorrowedFd, key: SocketKey, flags: c_int) -> Result<Option<Accepted>> {
    // The connection arrives as a descriptor in an `SCM_RIGHTS` message. If the process is at its
    // descriptor limit, `recvmsg` would drop that descriptor. So test for a free number first, by
    // calling `accept` on the pair. That always fails, but with `EMFILE` if no number is free.
    if rustix::net::accept(pair_fd).map(Descriptor::from).err() == Some(rustix::io::Errno::MFILE) {
        return fail(libc::EMFILE);
    }
    let mut receive_flags = RecvFlags::DONTWAIT;
    receive_flags.set(RecvFlags::CMSG_CLOEXEC, flags & libc::SOCK_CLOEXEC != 0);
    let (connection, header) = match pair::accept(pair_fd, key, receive_flags) {
        Ok(Some(accepted)) => accepted,
        Ok(None) => return Ok(None),
        // The daemon has exited. The kernel reports this error only once, so a later try can still
        // read the connections that the daemon queued.
        Err(rustix::io::Errno::CONNRESET) => return Err(WOULD_BLOCK),
        Err(errno) => return Err(errno.into()),
    };
    if flags & libc::SOCK_NONBLOCK != 0 {
        rustix::io::ioctl_fionbio(&connection, true)?;
    }
    Ok(header
        .remote
        .map(|remote| Accepted::Node(connection, remote)))
}

/// Accepts on an `AF_IPX` or `AF_UNSPEC` listener, whose descriptor is itself a pair.
pub fn on_pair(listener: Socket, key: SocketKey, flags: c_int) -> Result<Accepted> {
    loop {
        match from_pair(listener.fd, key, flags) {
            Ok(Some(accepted)) => return Ok(accepted),
            // The program has shut the listener down. Any other hang-up means that the daemon has
            // exited.
            Ok(None) if flags::load(listener.fd) & flags::READ_SHUT != 0 => {
                return fail(libc::EINVAL);
            }
            Ok(None) => return fail(libc::ENETDOWN),
            Err(WOULD_BLOCK) => {}
            Err(error) => return Err(error),
        }
        // Block in a peek, so that the kernel applies `O_NONBLOCK`, `SO_RCVTIMEO` and signals as it
        // would for `accept`.
        let mut nothing = message::msghdr_of(std::ptr::null(), 0);
        // SAFETY: the message has no buffer to write to.
        match unsafe { Incoming::new(&mut nothing) }.receive(listener.fd, libc::MSG_PEEK) {
            Ok(_) | Err(CallError::Errno(libc::ECONNRESET)) => listener.check_open()?,
            Err(error) => return Err(error),
        }
    }
}

/// Accepts on a kernel listener that has a [companion](crate::sockets::companion). `kernel_accept`
/// makes the program's original call on the given descriptor.
pub fn with_companion(
    listener: Socket,
    flags: c_int,
    kernel_accept: impl Fn(c_int) -> Result<c_int>,
) -> Result<Accepted> {
    // The 0 is the call's `MSG_` flags, of which `accept` has none.
    multiplex::take(listener, 0, |listener, side| match side {
        Side::Node => from_companion(listener, flags),
        _ => from_kernel(listener, || kernel_accept(listener.number())).map(Accepted::Kernel),
    })
}

/// Accepts from the companion without blocking. A companion that has hung up is removed, and the
/// listener continues with its kernel socket.
fn from_companion(listener: Socket, flags: c_int) -> Result<Accepted> {
    let companion = Companion::of(listener.slot).ok_or(WOULD_BLOCK)?;
    from_pair(companion.fd(), companion.key(), flags)?.ok_or_else(|| {
        companion::remove(listener.slot);
        WOULD_BLOCK
    })
}

/// Accepts from the kernel without blocking.
///
/// `accept` has no `MSG_DONTWAIT`, and a thread that blocked in it would miss the node's clients.
/// So this first checks that a connection is waiting. On a blocking listener, the check and the
/// `accept` happen under a lock, so that no other thread or process takes the connection between
/// them.
fn from_kernel(listener: Socket, kernel_accept: impl Fn() -> Result<c_int>) -> Result<c_int> {
    let is_ready = || !kernel::events(listener.fd, PollFlags::IN).is_empty();
    if !is_ready() {
        return Err(WOULD_BLOCK);
    }
    let Some(companion) = Companion::of(listener.slot) else {
        return kernel_accept();
    };
    // The 0 means no `MSG_` flags, so only `O_NONBLOCK` counts.
    if kernel::is_nonblocking(listener.fd, 0)? {
        return kernel_accept();
    }
    // Another thread or process may have taken the connection, so check again under the lock.
    let _lock = AcceptLock::take(companion.fd());
    match is_ready() {
        true => kernel_accept(),
        false => Err(WOULD_BLOCK),
    }
}

/// This process's id while one of its threads holds an [`AcceptLock`], and otherwise 0. A forked
/// child may find its parent's id here. It treats that as unlocked, because the thread that held
/// the lock does not exist in the child.
static ACCEPTING_PROCESS: AtomicI32 = AtomicI32::new(0);

/// A lock on a blocking listener. Between processes it is a file lock on the companion, which the
/// kernel releases if the process dies. Between threads it is [`ACCEPTING_PROCESS`], which all the
/// process's listeners share. A thread waits up to about 100 ms for each of the two locks, and then
/// proceeds without that lock.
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
