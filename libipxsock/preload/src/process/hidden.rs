//! The library's own descriptors, which it keeps out of the program's way.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use ipxcontrol::{Descriptor, FileId, InheritedFd};
use rustix::io::{DupFlags, fcntl_dupfd_cloexec};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::forks::ForkGuard;
use super::table::{self, LocalFlags, State};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked};

/// A copy of `fd` at a high number, or at any if there is none.
pub fn copy(fd: BorrowedFd) -> Result<Descriptor> {
    copy_high(fd).or_else(|_| Ok(fcntl_dupfd_cloexec(fd, 3)?.into()))
}

/// Moves a descriptor to a high number, if there is one.
pub fn move_up(descriptor: Descriptor) -> Descriptor {
    copy_high(descriptor.as_fd()).unwrap_or(descriptor)
}

/// Once the high numbers are taken, it goes beyond the program's soft limit, which is raised for that
/// one call. So a program with many sockets can open nearly as many as without the library.
fn copy_high(fd: BorrowedFd) -> Result<Descriptor> {
    if let Ok(copy) = fcntl_dupfd_cloexec(fd, Descriptor::FIRST_HIDDEN) {
        return Ok(copy.into());
    }
    let _fork_guard = ForkGuard::new();
    let limit = getrlimit(Resource::Nofile);
    let soft = (limit.current.filter(|_| limit.current != limit.maximum))
        .and_then(|soft| c_int::try_from(soft).ok())
        .ok_or(CallError::Errno(libc::EMFILE))?;
    let raised = Rlimit {
        current: limit.maximum,
        ..limit
    };
    setrlimit(Resource::Nofile, raised)?;
    let copy = fcntl_dupfd_cloexec(fd, soft).map(Descriptor::from);
    setrlimit(Resource::Nofile, limit)?;
    Ok(copy?)
}

/// Keeps a descriptor open until [`close`], whatever the program closes. Returns its number.
pub fn keep(descriptor: Descriptor) -> Result<c_int> {
    let inode = FileId::of(descriptor.as_fd())?.inode;
    let fd = descriptor.into_raw();
    note(fd, inode);
    Ok(fd)
}

fn note(fd: c_int, inode: u64) {
    if let Some(slot) = table::slot(fd) {
        slot.inode.store(inode, SeqCst);
        slot.reset(State::Hidden, LocalFlags::empty());
    }
}

/// Closes a descriptor that was kept, unless the program has put something else in its place.
pub fn close(fd: c_int) {
    if let Some(slot) = table::slot(fd).filter(|_| is_hidden(fd)) {
        slot.set_state(State::Unknown);
        // SAFETY: it is the library's, as has just been checked.
        unsafe { rustix::io::close(fd) };
    }
}

/// Whether `fd` is one of the library's. Only then does this make a system call.
pub fn is_hidden(fd: c_int) -> bool {
    table::slot(fd).is_some_and(|slot| {
        slot.state() == State::Hidden
            && file_at(fd).is_some_and(|file| file.inode == slot.inode.load(SeqCst))
    })
}

/// The file that is open under a number, if any is.
pub fn file_at(fd: c_int) -> Option<FileId> {
    // SAFETY: `fstat` changes nothing, and fails for a number that is not open.
    (fd >= 0).then(|| FileId::of(unsafe { BorrowedFd::borrow_raw(fd) }).ok())?
}

/// A hidden descriptor of which there is one, and which the library never closes.
pub struct SingletonFd(
    /// Its number and inode in one word, so that they change together. 0 means none.
    AtomicU64,
);

impl SingletonFd {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Takes one from the launcher, if it is still there.
    pub fn inherit(&self, inherited: InheritedFd) -> bool {
        let is_there = file_at(inherited.fd) == Some(inherited.file);
        if is_there {
            self.store(inherited.fd, inherited.file.inode);
        }
        is_there
    }

    fn store(&self, fd: c_int, inode: u64) {
        note(fd, inode);
        self.0.store(inode << 32 | fd as u64, SeqCst);
    }

    /// Whether it has this number, without a look at what is there.
    pub fn has_number(&self, fd: c_int) -> bool {
        let word = self.0.load(SeqCst);
        word != 0 && word as c_int == fd
    }

    /// The descriptor, unless the program has put something else in its place.
    pub fn get(&self) -> Option<BorrowedFd<'_>> {
        let inode = (self.0.load(SeqCst) >> 32) as u32;
        (self.get_unchecked())
            .filter(|&fd| FileId::of(fd).is_ok_and(|file| file.inode as u32 == inode))
    }

    /// The same, on the table's word alone. That knows of every socket that the program makes, so
    /// this will do for calls that fail on any other file.
    pub fn get_unchecked(&self) -> Option<BorrowedFd<'_>> {
        let word = self.0.load(SeqCst);
        let slot =
            table::slot(word as c_int).filter(|slot| word != 0 && slot.state() == State::Hidden)?;
        // SAFETY: the library never closes it, and hides it from the program's `close`.
        (slot.inode.load(SeqCst) as u32 == (word >> 32) as u32)
            .then(|| unsafe { BorrowedFd::borrow_raw(word as c_int) })
    }

    /// Makes it `new`. Another thread may be using the old number, so that is taken over, not closed.
    pub fn replace(&self, new: Descriptor) -> Result<BorrowedFd<'_>> {
        use std::os::fd::AsRawFd;
        let inode = FileId::of(new.as_fd())?.inode;
        let fd = match self.get() {
            // SAFETY: both descriptors are the library's.
            Some(old) => checked(unsafe {
                real::dup3(
                    new.as_raw_fd(),
                    old.as_raw_fd(),
                    DupFlags::CLOEXEC.bits() as c_int,
                )
            })?,
            None => move_up(new).into_raw(),
        };
        self.store(fd, inode);
        self.get().ok_or(CallError::Errno(libc::EBADF))
    }
}
