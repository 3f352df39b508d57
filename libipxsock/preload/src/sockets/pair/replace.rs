//! Replaces a kernel socket by a pair, under the same descriptor number.
//!
//! Duplicates of the descriptor, possibly in other processes, still refer to the kernel socket. So
//! the daemon keeps the pair for them, and the library shuts the kernel socket down to tell them.
//! Each duplicate notices the shutdown at its next call, and fetches the pair.
//!
//! The [crate root](crate) defines *pair*.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::pair::{self, CONNECTING_SEND_BUFFER, Pair};
use ipxcontrol::{
    Address, Attachments, Description, Descriptor, FdKind, Open, Request, SocketMetadata, Spec,
};
use libc::SOL_SOCKET;
use rustix::event::epoll::{CreateFlags, EventData, EventFlags};
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::io::{Errno, FdFlags};
use rustix::net::{AddressFamily, Shutdown, SocketFlags};

use super::{epoll, flags, original};
use crate::process::daemon::{self, ReplyWait, UNANSWERED};
use crate::process::forks::ForkGuard;
use crate::process::hidden;
use crate::process::table::{LocalFlags, Socket, State};
use crate::sockets::recent_routes;
use crate::sockets::unbound_ipx::UnboundIpx;
use crate::sys::result::{CallError, Result, checked, fail};
use crate::sys::{kernel, real};

/// From `<fcntl.h>`.
const F_SETSIG: c_int = 10;
const F_GETSIG: c_int = 11;
const F_SETOWN_EX: c_int = 15;
const F_GETOWN_EX: c_int = 16;

/// Whether an `fcntl` changes what [`copy_file_flags`] copies.
pub fn changes_file_flags(command: c_int) -> bool {
    [libc::F_SETFL, libc::F_SETOWN, F_SETOWN_EX, F_SETSIG].contains(&command)
}

/// Creates a weak reference: an epoll instance in which `fd` is registered. It identifies the
/// socket to the daemon, but unlike a duplicate, it does not keep the socket open.
pub fn weak_reference(fd: BorrowedFd) -> Result<Descriptor> {
    let weak: Descriptor =
        hidden::retry_beyond_limit(|| Ok(rustix::event::epoll::create(CreateFlags::CLOEXEC)?))?
            .into();
    rustix::event::epoll::add(&weak, fd, EventData::new_u64(0), EventFlags::ONESHOT)?;
    Ok(weak)
}

/// Asks the daemon for the replacement pair or the [companion](crate::sockets::companion) that
/// another [holder](crate::sockets::identify) has given the socket `fd`.
pub fn attach(fd: BorrowedFd) -> Result<(Description, Attachments)> {
    daemon::attach(weak_reference(fd)?.as_fd())
}

/// Copies `O_NONBLOCK`, `O_ASYNC`, and the owner and signal for `SIGIO`, from `from` to `to`.
pub fn copy_file_flags(from: BorrowedFd, to: BorrowedFd) -> Result<()> {
    let (from_fd, to_fd) = (from.as_raw_fd(), to.as_raw_fd());
    let mut owner: [c_int; 2] = [0; 2];
    // SAFETY: the first two commands take an `f_owner_ex`, which is two ints (the kind of owner and
    // its id), and the other commands take no pointer.
    unsafe {
        if real::fcntl(from_fd, F_GETOWN_EX, &raw mut owner as usize) == 0 && owner[1] != 0 {
            real::fcntl(to_fd, F_SETOWN_EX, &raw const owner as usize);
        }
        if let signal @ 1.. = real::fcntl(from_fd, F_GETSIG, 0) {
            real::fcntl(to_fd, F_SETSIG, signal as usize);
        }
    }
    Ok(fcntl_setfl(
        to,
        fcntl_getfl(from)? & (OFlags::NONBLOCK | OFlags::ASYNC),
    )?)
}

/// Whether an option is a send or receive timeout, `SO_RCVLOWAT` or `SO_OOBINLINE`. These work on a
/// pair as they do on a kernel socket.
pub fn is_pair_option(level: c_int, name: c_int) -> bool {
    // A 32-bit program with a 64-bit `time_t` uses these numbers for the timeouts.
    const SO_RCVTIMEO_NEW: c_int = 66;
    const SO_SNDTIMEO_NEW: c_int = 67;
    level == SOL_SOCKET
        && matches!(
            name,
            libc::SO_RCVTIMEO
                | libc::SO_SNDTIMEO
                | SO_RCVTIMEO_NEW
                | SO_SNDTIMEO_NEW
                | libc::SO_RCVLOWAT
                | libc::SO_OOBINLINE
        )
}

/// Copies the options that [work on a pair](is_pair_option).
pub fn copy_pair_options(from: BorrowedFd, to: BorrowedFd) -> Result<()> {
    for name in [libc::SO_RCVTIMEO, libc::SO_SNDTIMEO] {
        let timeval = kernel::option(from, SOL_SOCKET, name, [0u64; 2])?;
        if timeval != [0; 2] {
            kernel::set_option(to, SOL_SOCKET, name, timeval)?;
        }
    }
    if kernel::is_on(from, SOL_SOCKET, libc::SO_OOBINLINE) {
        kernel::set_option(to, SOL_SOCKET, libc::SO_OOBINLINE, 1)?;
    }
    match kernel::int_option(from, SOL_SOCKET, libc::SO_RCVLOWAT)? {
        // 1 is the default.
        ..=1 => Ok(()),
        mark => kernel::set_option(to, SOL_SOCKET, libc::SO_RCVLOWAT, mark),
    }
}

/// Whether the copies of `O_NONBLOCK` and `FD_CLOEXEC` in the library's table of descriptors are
/// current, and the socket is known to have no owner for `SIGIO`.
fn has_known_file_flags(socket: Socket) -> bool {
    socket.slot.is_private() && !socket.slot.has(LocalFlags::FILE_FLAGS_CHANGED)
}

pub fn is_nonblocking(socket: Socket) -> Result<bool> {
    match has_known_file_flags(socket) {
        true => Ok(socket.slot.has(LocalFlags::NONBLOCK)),
        // The 0 means no `MSG_` flags, so only `O_NONBLOCK` counts.
        false => kernel::is_nonblocking(socket.fd, 0),
    }
}

/// Makes the descriptor refer to `new`, with the same `FD_CLOEXEC` and epoll registrations, and
/// gives its slot `state`. Fails with `EBADF` if the program has closed the descriptor in the
/// meantime.
pub fn replace(socket: Socket, new: BorrowedFd, state: State) -> Result<()> {
    let closes_on_exec = match has_known_file_flags(socket) {
        true => socket.slot.has(LocalFlags::CLOEXEC),
        false => rustix::io::fcntl_getfd(socket.fd)?.contains(FdFlags::CLOEXEC),
    };
    let flags = if closes_on_exec { libc::O_CLOEXEC } else { 0 };
    socket.change(|| {
        epoll::carry_over(socket.slot, socket.number(), || {
            // SAFETY: `dup3` takes no pointer, and `change` has checked that the descriptor which
            // it overwrites is still the program's socket.
            checked(unsafe { real::dup3(new.as_raw_fd(), socket.number(), flags) }).map(drop)
        })?;
        socket.slot.key.store(0, Relaxed);
        socket.slot.set_state(state);
        Ok(())
    })
}

/// Puts a kernel socket back in the place of a pair.
pub fn restore(socket: Socket, kernel_socket: BorrowedFd) -> Result<()> {
    let state = UnboundIpx::of(kernel_socket).map_or(State::KernelTcp, |_| State::UnboundIpx);
    let of_the_pair = LocalFlags::DAEMON_HAS_COPY | LocalFlags::USES_MSG_MORE;
    socket.slot.set_flags(of_the_pair, false);
    replace(socket, kernel_socket, state)
}

/// Describes the pair that will replace a kernel socket.
pub struct Replacement {
    /// The request that the daemon gets with its end of the pair.
    pub open: Open,
    /// The descriptor's state after the replacement.
    pub state: State,
    /// The initial [`flags`] of the pair.
    pub flags: u64,
    /// Whether the daemon holds the kernel socket open, so that no other program binds its port.
    pub holds_port: bool,
}

impl Replacement {
    fn metadata(&self) -> SocketMetadata {
        SocketMetadata {
            key: self.open.key,
            kind: self.open.spec.into(),
        }
    }

    #[inline(never)]
    fn request(&self) -> Request {
        Request::Open(self.open.clone())
    }

    fn is_connection(&self) -> bool {
        matches!(self.open.spec, Spec::Connection { .. })
    }

    /// Creates the pair, sends it to the daemon and puts it in the place of `socket`. For a
    /// [private](crate::process::table::Slot::is_private) IP socket this seldom waits for the
    /// daemon.
    #[inline(never)]
    pub fn apply(&mut self, socket: Socket) -> Result<()> {
        let _fork_guard = ForkGuard::new();
        let mut pair_flags = SocketFlags::CLOEXEC;
        pair_flags.set(SocketFlags::NONBLOCK, socket.slot.has(LocalFlags::NONBLOCK));
        let pair = match Pair::new(&self.metadata(), pair_flags) {
            Err(Errno::MFILE) if self.is_connection() => {
                // Free a descriptor by closing any hidden duplicate of the kernel socket.
                original::release(socket.slot);
                return self.apply_with_one_spare_fd(socket);
            }
            pair => pair?,
        };
        let end = pair.program_end.as_fd();
        if self.is_connection() {
            // A connecting socket must not be writable, so fill its send buffer. The daemon reads
            // that data, the filler, once the connection is established.
            self.open.filler = pair::write_filler(end, CONNECTING_SEND_BUFFER)?;
        }
        if self.flags != 0 {
            flags::store(end, self.flags);
        }
        if !has_known_file_flags(socket) {
            copy_file_flags(socket.fd, end)?;
        }
        if !socket.slot.is_private() || socket.slot.has(LocalFlags::PAIR_OPTIONS) {
            copy_pair_options(socket.fd, end)?;
        }
        // With `SO_LINGER` 0, the daemon needs this spare socket to tell `close` from `shutdown`.
        let probe = pair::probe_for(&self.open.options);
        let attachments = Attachments::of(FdKind::DaemonEnd, pair.daemon_end.as_fd())
            .with(FdKind::NamespaceProbe, probe.as_ref().map(AsFd::as_fd))
            .with(FdKind::KernelSocket, self.holds_port.then_some(socket.fd));
        match socket.slot.is_private() {
            true if is_nonblocking(socket)? => self.send_checking_route(attachments)?,
            true => self.send(attachments)?,
            false => self.send_shared(socket, end, attachments)?,
        }
        replace(socket, end, self.state)
    }

    /// Sends the daemon the request to open the socket, without telling any duplicates of the
    /// descriptor. A connection from an IP socket needs no answer, because the pair reports its
    /// result. For any other request, this waits for the answer.
    #[inline(never)]
    fn send(&self, attachments: Attachments<BorrowedFd>) -> Result<()> {
        let request = self.request();
        match self.open.spec.peer() {
            Some(Address::Ip(_)) => daemon::notify(&request, attachments),
            _ => match daemon::exchange(&request, attachments, ReplyWait::Long) {
                Err(UNANSWERED) => fail(libc::ENETDOWN),
                answer => answer.map(drop),
            },
        }
    }

    /// Sends the request, and waits briefly for the answer. The request is large, and the thread's
    /// call stack may be small. So this is not inlined. If it were, a caller that went on to call
    /// [`Self::send`] would have two requests on the call stack.
    #[inline(never)]
    fn exchange_briefly(&self, attachments: Attachments<BorrowedFd>) -> Result<()> {
        let request = self.request();
        daemon::exchange(&request, attachments, ReplyWait::Short).map(drop)
    }

    /// Like [`Self::send`], but waits briefly for the daemon's answer even for an IP socket, so
    /// that a missing route fails the program's `connect` at once. It skips that wait for a host in
    /// [`recent_routes`].
    #[inline(never)]
    fn send_checking_route(&self, attachments: Attachments<BorrowedFd>) -> Result<()> {
        let host = match self.open.spec.peer() {
            Some(Address::Ip(peer)) if !recent_routes::contains(peer.ip()) => peer.ip(),
            _ => return self.send(attachments),
        };
        match self.exchange_briefly(attachments) {
            Ok(_) | Err(UNANSWERED) => recent_routes::insert(host),
            // Too few descriptors are free for the sockets that would carry the answer.
            Err(CallError::Errno(libc::EMFILE)) => self.send(attachments)?,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Sends the request for a socket that may have duplicates, and tells them by shutting the
    /// kernel socket down. The shutdown must wait for the daemon's answer, because a duplicate's
    /// request for the pair may travel on another control connection and overtake this request.
    #[inline(never)]
    fn send_shared(
        &self,
        socket: Socket,
        end: BorrowedFd,
        attachments: Attachments<BorrowedFd>,
    ) -> Result<()> {
        let weak = weak_reference(socket.fd);
        let sent = weak.and_then(|weak| {
            let attachments = attachments
                .with(FdKind::WeakReference, Some(weak.as_fd()))
                .with(FdKind::ProgramEnd, Some(end));
            self.exchange_briefly(attachments)
        });
        match sent {
            // The wait is brief. If it runs out, go on, because the daemon will still act on the
            // request.
            Ok(_) | Err(UNANSWERED) => {}
            // There are too few descriptors. Connect anyway. The duplicates then keep the
            // unconnected kernel socket.
            Err(CallError::Errno(libc::EMFILE)) => return self.send(attachments),
            // Another holder has replaced the socket first.
            Err(CallError::Errno(libc::EEXIST)) => return fail(libc::EISCONN),
            Err(error) => return Err(error),
        }
        socket.slot.set_flags(LocalFlags::DAEMON_HAS_COPY, true);
        // This fails with `ENOTCONN`, but still marks the socket as shut down.
        let _ = rustix::net::shutdown(socket.fd, Shutdown::Both);
        Ok(())
    }

    /// Like [`Self::apply`], for a process that has only one free descriptor, whereas `socketpair`
    /// needs two. A Unix listener temporarily takes the socket's own number. The daemon's end
    /// connects to it, and the program's end is accepted from it.
    #[cold]
    fn apply_with_one_spare_fd(&mut self, socket: Socket) -> Result<()> {
        let (metadata, nonblocking) = (self.metadata(), is_nonblocking(socket)?);
        let listener = pair::listening_end(&metadata)?;
        copy_pair_options(socket.fd, listener.as_fd())?;
        replace(socket, listener.as_fd(), self.state)?;
        drop(listener);

        let kind = pair::socket_type(metadata.kind);
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let daemon_end: Descriptor =
            rustix::net::socket_with(AddressFamily::UNIX, kind, flags, None)?.into();
        rustix::net::connect(&daemon_end, &metadata.address()?)?;
        self.open.filler = pair::filler_len(CONNECTING_SEND_BUFFER) as u32;
        // If this fails, the program's end hangs up, as it does whenever an attempt to connect
        // fails.
        let _ = self.send(Attachments::of(FdKind::DaemonEnd, daemon_end.as_fd()));
        drop(daemon_end);

        let end: Descriptor = rustix::net::accept_with(socket.fd, SocketFlags::CLOEXEC)?.into();
        let _ = pair::write_filler(end.as_fd(), CONNECTING_SEND_BUFFER);
        flags::store(end.as_fd(), self.flags);
        copy_pair_options(socket.fd, end.as_fd())?;
        rustix::io::ioctl_fionbio(&end, nonblocking)?;
        replace(socket, end.as_fd(), self.state)
    }
}
