//! A weak reference to a program's *kernel socket*, the ordinary IP socket that the program
//! created. The reference identifies that socket without keeping it open.
//!
//! The daemon must not hold the kernel socket itself, or the program's `close` would not free the
//! port. Instead it holds an epoll instance in which the socket is registered. The kernel removes
//! the registration when the last descriptor of the socket closes.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use ipxcontrol::{Attachments, Descriptor, Failure, FdKind, FileId, SocketMetadata};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};

/// The error for an epoll instance that contains more than one file. Reading the whole `fdinfo` of
/// a large instance, which lists its files, would stall the daemon.
pub(crate) const TOO_MANY_FILES: i32 = libc::E2BIG;

/// Links a kernel socket to its *pair*, the Unix socket pair that carries its IPX traffic. Any
/// process that has a descriptor of the kernel socket, for example by inheritance, can then ask the
/// daemon for the pair.
pub(crate) struct KernelSocketRef {
    /// Identifies the kernel socket.
    pub id: FileId,
    /// The epoll instance.
    weak_reference: Descriptor,
    /// The program's end of the pair. Each process that asks for the pair gets a duplicate.
    program_end: Descriptor,
    /// The read end of a pipe that hangs up when the program closes the kernel socket, because the
    /// preload library then closes the write end too. Only a *companion*, a pair that serves IPX
    /// beside its kernel socket, has one. When a pair has replaced its kernel socket, the daemon
    /// polls [`KernelSocketRef::is_closed`] instead. That polling is usually brief, because the
    /// socket's remaining duplicates are soon replaced or closed.
    liveness_pipe: Option<Descriptor>,
}

impl KernelSocketRef {
    /// Builds a reference from the descriptors of a request. Returns `None` if the request has no
    /// weak reference.
    pub fn take(attachments: &mut Attachments) -> Result<Option<Self>, Failure> {
        let Some(weak_reference) = attachments.take(FdKind::WeakReference) else {
            return Ok(None);
        };
        let liveness_pipe = attachments.take(FdKind::LivenessPipe);
        let program_end = (attachments.take(FdKind::ProgramEnd))
            // The program's end must belong to one of our pairs, and the liveness pipe must be a
            // pipe. The daemon must close both later, and could block if it closed an arbitrary
            // file.
            .filter(|end| {
                SocketMetadata::of(end.as_fd()).is_some()
                    && liveness_pipe.as_ref().is_none_or(is_world_writable_pipe)
            })
            .ok_or_else(|| Failure::new(libc::EINVAL, "the request has the wrong descriptors"))?;
        Ok(Some(Self {
            id: identify(weak_reference.as_fd())?,
            weak_reference,
            program_end,
            liveness_pipe,
        }))
    }

    /// The descriptors from which [`KernelSocketRef::take`] can build this reference again.
    pub fn attachments(&self) -> Attachments<BorrowedFd<'_>> {
        Attachments::of(FdKind::ProgramEnd, self.program_end.as_fd())
            .with(FdKind::WeakReference, Some(self.weak_reference.as_fd()))
            .with(FdKind::LivenessPipe, self.liveness_pipe())
    }

    pub fn liveness_pipe(&self) -> Option<BorrowedFd<'_>> {
        self.liveness_pipe.as_ref().map(AsFd::as_fd)
    }

    /// Whether any process holds the write end of the liveness pipe. The kernel socket can outlive
    /// the pipe's last writer, for example if the preload library created the pipe in a short-lived
    /// helper process. No event will then announce that the socket has closed.
    pub fn has_liveness_writer(&self) -> bool {
        self.liveness_pipe.as_ref().is_some_and(|liveness_pipe| {
            let mut polled = [PollFd::new(liveness_pipe, PollFlags::empty())];
            poll(&mut polled, Some(&Timespec::default())) == Ok(0)
        })
    }

    /// Whether the kernel socket's last descriptor has closed. This also returns true if the
    /// program has added more files to the epoll instance, so that the daemon drops a reference
    /// that has become slow to inspect.
    pub fn is_closed(&self) -> bool {
        match registered_in(self.weak_reference.as_fd()) {
            Ok(file) => file.is_none(),
            Err(error) => error.raw_os_error() == Some(TOO_MANY_FILES),
        }
    }

    /// The descriptors that another process with the same kernel socket needs: the program's end of
    /// the pair, and a new write end of the liveness pipe.
    pub fn share(&self) -> io::Result<Attachments> {
        let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let reopen = |liveness_pipe| rustix::fs::open(path_of(liveness_pipe), flags, Mode::empty());
        let liveness_pipe = self.liveness_pipe().map(reopen).transpose()?;
        let program_end = self.program_end.as_fd().try_clone_to_owned()?;
        Ok(Attachments::of(FdKind::ProgramEnd, program_end.into())
            .with(FdKind::LivenessPipe, liveness_pipe.map(Descriptor::from)))
    }

    /// Hangs up a companion's pair, for every process that still has a copy of either end.
    pub fn shut_down_companion(&self) {
        if self.liveness_pipe.is_some() {
            let _ = rustix::net::shutdown(&self.program_end, rustix::net::Shutdown::Both);
        }
    }
}

/// Identifies the kernel socket in a weak reference that a client has sent.
pub(crate) fn identify(weak_reference: BorrowedFd) -> Result<FileId, Failure> {
    let kind = fs::read_link(path_of(weak_reference))
        .map_err(|error| Failure::new(libc::EIO, format!("the daemon needs /proc: {error}")))?;
    if kind.as_os_str() != "anon_inode:[eventpoll]" {
        return Err(Failure::new(
            libc::EINVAL,
            "the weak reference is not an epoll instance",
        ));
    }
    registered_in(weak_reference)?
        .ok_or_else(|| Failure::new(libc::ENOTCONN, "the program has closed the socket"))
}

/// Identifies the only file in an epoll instance, from a line of its `fdinfo` such as `tfd: 3
/// events: 18 ... ino:1f sdev:8`.
fn registered_in(epoll: BorrowedFd) -> io::Result<Option<FileId>> {
    const MAX_READ_LEN: u64 = 512;
    let mut text = String::with_capacity(MAX_READ_LEN as usize);
    File::open(format!("/proc/self/fdinfo/{}", epoll.as_raw_fd()))?
        .take(MAX_READ_LEN)
        .read_to_string(&mut text)?;
    let mut lines = text.lines().filter(|line| line.starts_with("tfd:"));
    let line = lines.next();
    if lines.next().is_some() {
        return Err(io::Error::from_raw_os_error(TOO_MANY_FILES));
    }
    let field = |name| {
        let mut words = line?.split_whitespace();
        u64::from_str_radix(words.find_map(|word| word.strip_prefix(name))?, 16).ok()
    };
    let file = field("sdev:").zip(field("ino:"));
    Ok(file.map(|(device, inode)| FileId { device, inode }))
}

/// Whether the descriptor is a pipe that any user could open for writing. The daemon reopens the
/// pipe for writing on behalf of clients. If it reopened any other file, a client could gain write
/// access that only the daemon should have.
fn is_world_writable_pipe(liveness_pipe: &Descriptor) -> bool {
    let is_pipe = fs::read_link(path_of(liveness_pipe.as_fd()))
        .is_ok_and(|kind| kind.to_string_lossy().starts_with("pipe:"));
    is_pipe && rustix::fs::fstat(liveness_pipe).is_ok_and(|stat| stat.st_mode & libc::S_IWOTH != 0)
}

fn path_of(fd: BorrowedFd) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}
