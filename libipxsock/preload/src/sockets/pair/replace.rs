//! Puts a pair in the place of a kernel socket, under the same descriptor.
//!
//! Copies of the descriptor still lead to the kernel's socket. So the daemon keeps the pair for them,
//! and that socket is shut down as a sign. Each copy is replaced in turn when it is next used.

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

use super::{epoll, flags};
use crate::process::daemon::{self, ReplyWait, UNANSWERED};
use crate::process::forks::ForkGuard;
use crate::process::table::{LocalFlags, Socket, State};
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

/// An epoll instance that names `fd` to the daemon without keeping it open.
pub fn weak_reference(fd: BorrowedFd) -> Result<Descriptor> {
    let weak: Descriptor = rustix::event::epoll::create(CreateFlags::CLOEXEC)?.into();
    rustix::event::epoll::add(&weak, fd, EventData::new_u64(0), EventFlags::ONESHOT)?;
    Ok(weak)
}

/// Asks for the pair that another holder has opened for a kernel socket.
pub fn attach(fd: BorrowedFd) -> Result<(Description, Attachments)> {
    let weak = weak_reference(fd)?;
    let attachments = Attachments::of(FdKind::WeakReference, weak.as_fd());
    let (reply, attachments) = daemon::exchange(&Request::Attach, attachments, ReplyWait::Short)?;
    Ok((daemon::description(reply)?, attachments))
}

/// Gives `to` the `O_NONBLOCK`, `O_ASYNC`, owner and signal of `from`.
pub fn copy_file_flags(from: BorrowedFd, to: BorrowedFd) -> Result<()> {
    let (from_fd, to_fd) = (from.as_raw_fd(), to.as_raw_fd());
    let mut owner: [c_int; 2] = [0; 2];
    // SAFETY: the first two commands take an `f_owner_ex`, which is two ints, and the others no pointer.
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

/// Whether an option is one that works on a pair as it does on the kernel's socket.
pub fn is_timeout_option(level: c_int, name: c_int) -> bool {
    level == SOL_SOCKET && [libc::SO_RCVTIMEO, libc::SO_SNDTIMEO, libc::SO_RCVLOWAT].contains(&name)
}

/// Copies those options.
pub fn copy_timeouts(from: BorrowedFd, to: BorrowedFd) -> Result<()> {
    for name in [libc::SO_RCVTIMEO, libc::SO_SNDTIMEO] {
        let timeval = kernel::option(from, SOL_SOCKET, name, [0u64; 2])?;
        if timeval != [0; 2] {
            kernel::set_option(to, SOL_SOCKET, name, timeval)?;
        }
    }
    match kernel::int_option(from, SOL_SOCKET, libc::SO_RCVLOWAT)? {
        ..=1 => Ok(()),
        mark => kernel::set_option(to, SOL_SOCKET, libc::SO_RCVLOWAT, mark),
    }
}

/// Whether the table knows `O_NONBLOCK` and `FD_CLOEXEC`, and that the socket has no owner.
fn has_known_file_flags(socket: Socket) -> bool {
    socket.slot.is_private() && !socket.slot.has(LocalFlags::FILE_FLAGS_CHANGED)
}

pub fn is_nonblocking(socket: Socket) -> Result<bool> {
    match has_known_file_flags(socket) {
        true => Ok(socket.slot.has(LocalFlags::NONBLOCK)),
        false => kernel::is_nonblocking(socket.fd, 0),
    }
}

/// Makes the descriptor lead to `new`, unless the program has closed it meanwhile.
pub fn replace(socket: Socket, new: BorrowedFd, state: State) -> Result<()> {
    let closes_on_exec = match has_known_file_flags(socket) {
        true => socket.slot.has(LocalFlags::CLOEXEC),
        false => rustix::io::fcntl_getfd(socket.fd)?.contains(FdFlags::CLOEXEC),
    };
    let flags = if closes_on_exec { libc::O_CLOEXEC } else { 0 };
    socket.change(|| {
        epoll::carry_over(socket.slot, socket.number(), || {
            // SAFETY: the program has asked for a call that changes what its descriptor is.
            checked(unsafe { real::dup3(new.as_raw_fd(), socket.number(), flags) }).map(drop)
        })?;
        socket.slot.key.store(0, Relaxed);
        socket.slot.set_state(state);
        Ok(())
    })
}

/// What is to take a kernel socket's place.
pub struct Replacement {
    pub open: Open,
    pub state: State,
    /// The [`flags`] that it starts with.
    pub flags: u64,
    /// The daemon is to keep the kernel's socket open, so that nobody else binds its port.
    pub holds_port: bool,
}

impl Replacement {
    fn metadata(&self) -> SocketMetadata {
        SocketMetadata {
            key: self.open.key,
            kind: self.open.spec.into(),
        }
    }

    fn is_connection(&self) -> bool {
        matches!(self.open.spec, Spec::Connection { .. })
    }

    /// Opens it, and puts it in the place of `socket`. An IP socket does not wait for the daemon.
    #[inline(never)]
    pub fn apply(mut self, socket: Socket) -> Result<()> {
        let _fork_guard = ForkGuard::new();
        let mut pair_flags = SocketFlags::CLOEXEC;
        pair_flags.set(SocketFlags::NONBLOCK, socket.slot.has(LocalFlags::NONBLOCK));
        let pair = match Pair::new(&self.metadata(), pair_flags) {
            Err(Errno::MFILE) if self.is_connection() => {
                return self.apply_with_one_spare_fd(socket);
            }
            pair => pair?,
        };
        let end = pair.program_end.as_fd();
        if self.is_connection() {
            self.open.filler = pair::write_filler(end, CONNECTING_SEND_BUFFER)?;
        }
        if self.flags != 0 {
            flags::store(end, self.flags);
        }
        if !has_known_file_flags(socket) {
            copy_file_flags(socket.fd, end)?;
        }
        if !socket.slot.is_private() || socket.slot.has(LocalFlags::TIMEOUTS) {
            copy_timeouts(socket.fd, end)?;
        }
        let probe = pair::probe_for(&self.open.options);
        let attachments = Attachments::of(FdKind::DaemonEnd, pair.daemon_end.as_fd())
            .with(FdKind::NamespaceProbe, probe.as_ref().map(AsFd::as_fd))
            .with(FdKind::KernelSocket, self.holds_port.then_some(socket.fd));
        match socket.slot.is_private() {
            true => self.send(attachments)?,
            false => self.send_shared(socket, end, attachments)?,
        }
        replace(socket, end, self.state)
    }

    fn send(&self, attachments: Attachments<BorrowedFd>) -> Result<()> {
        let request = Request::Open(self.open.clone());
        match self.open.spec.peer() {
            Some(Address::Ip(_)) => daemon::notify(&request, attachments),
            _ => match daemon::exchange(&request, attachments, ReplyWait::Long) {
                Err(UNANSWERED) => fail(libc::ENETDOWN),
                answer => answer.map(drop),
            },
        }
    }

    /// A copy may be in another session, so the sign must not come before the daemon knows.
    fn send_shared(
        &self,
        socket: Socket,
        end: BorrowedFd,
        attachments: Attachments<BorrowedFd>,
    ) -> Result<()> {
        let sent = weak_reference(socket.fd).and_then(|weak| {
            let attachments = attachments
                .with(FdKind::WeakReference, Some(weak.as_fd()))
                .with(FdKind::ProgramEnd, Some(end));
            daemon::exchange(
                &Request::Open(self.open.clone()),
                attachments,
                ReplyWait::Short,
            )
        });
        match sent {
            Ok(_) | Err(UNANSWERED) => {}
            // It is better to lose the copies than the socket.
            Err(CallError::Errno(libc::EMFILE)) => return self.send(attachments),
            Err(CallError::Errno(libc::EEXIST)) => return fail(libc::EISCONN),
            Err(error) => return Err(error),
        }
        // It fails for want of a peer, and has its effect all the same.
        let _ = rustix::net::shutdown(socket.fd, Shutdown::Both);
        Ok(())
    }

    /// `socketpair` takes two descriptors. A listener in the socket's own place makes a pair with one.
    #[cold]
    fn apply_with_one_spare_fd(mut self, socket: Socket) -> Result<()> {
        let (metadata, nonblocking) = (self.metadata(), is_nonblocking(socket)?);
        let new = || {
            let (kind, flags) = (
                pair::socket_type(metadata.kind),
                SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
            );
            rustix::net::socket_with(AddressFamily::UNIX, kind, flags, None).map(Descriptor::from)
        };
        let listener = new()?;
        metadata.attach(listener.as_fd())?;
        // With room for only one, nobody can get in before a `connect` that succeeds.
        rustix::net::listen(&listener, 0)?;
        replace(socket, listener.as_fd(), self.state)?;
        drop(listener);

        let daemon_end = new()?;
        rustix::net::connect(&daemon_end, &metadata.address()?)?;
        self.open.filler = pair::filler_len(CONNECTING_SEND_BUFFER) as u32;
        // If this fails, the program's end hangs up, as it does whenever an attempt fails.
        let _ = self.send(Attachments::of(FdKind::DaemonEnd, daemon_end.as_fd()));
        drop(daemon_end);

        let end: Descriptor = rustix::net::accept_with(socket.fd, SocketFlags::CLOEXEC)?.into();
        let _ = pair::write_filler(end.as_fd(), CONNECTING_SEND_BUFFER);
        flags::store(end.as_fd(), self.flags);
        rustix::io::ioctl_fionbio(&end, nonblocking)?;
        replace(socket, end.as_fd(), self.state)
    }
}
