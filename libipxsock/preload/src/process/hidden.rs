//! Hidden descriptors: those that the library opens for itself. They get high numbers if possible,
//! and the program's `close` leaves them open. The descriptor table records which they are.

use std::ffi::c_int;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use ipxcontrol::{Descriptor, FileId, InheritedFd};
use rustix::io::{DupFlags, fcntl_dupfd_cloexec};

use super::helper;
use super::table::{self, LocalFlags, State};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked};

/// Duplicates `fd` to a high number, or to any free number above the standard streams if no high
/// one is available.
pub fn duplicate(fd: BorrowedFd) -> Result<Descriptor> {
    duplicate_high(fd).or_else(|_| Ok(fcntl_dupfd_cloexec(fd, 3)?.into()))
}

/// Moves a descriptor to a high number, if one is available.
pub fn move_up(descriptor: Descriptor) -> Descriptor {
    duplicate_high(descriptor.as_fd()).unwrap_or(descriptor)
}

/// Duplicates `fd` to a high number. High numbers start at [`Descriptor::FIRST_HIDDEN`]. When those
/// are used up, this takes a number beyond the soft `RLIMIT_NOFILE`, so that a program can open
/// nearly as many sockets as without the library.
fn duplicate_high(fd: BorrowedFd) -> Result<Descriptor> {
    let duplicate_from = |lowest| Ok(fcntl_dupfd_cloexec(fd, lowest)?.into());
    duplicate_from(Descriptor::FIRST_HIDDEN)
        .or_else(|_: CallError| helper::beyond_soft_limit(duplicate_from))
}

/// Runs `open`, which needs descriptors for the library. If the program has reached its soft
/// limit, runs it again in a helper process, which shares the program's descriptors but has a
/// higher limit.
pub fn retry_beyond_limit<T>(mut open: impl FnMut() -> Result<T>) -> Result<T> {
    match open() {
        Err(CallError::Errno(libc::EMFILE)) => helper::beyond_soft_limit(|_| open()),
        result => result,
    }
}

/// Marks a descriptor as hidden, so that it stays open until the library calls this module's
/// [`close`]. Returns its number.
pub fn keep(descriptor: Descriptor) -> Result<c_int> {
    let inode = FileId::of(descriptor.as_fd())?.inode;
    let fd = descriptor.into_raw();
    mark_hidden(fd, inode);
    Ok(fd)
}

fn mark_hidden(fd: c_int, inode: u64) {
    if let Some(slot) = table::slot(fd) {
        slot.inode.store(inode, SeqCst);
        slot.reset(State::Hidden, LocalFlags::empty());
    }
}

/// Undoes [`keep`]. Returns `None` if the program has replaced the descriptor with `dup2`.
pub fn take(fd: c_int) -> Option<Descriptor> {
    table::slot(fd)
        .filter(|_| is_hidden(fd))?
        .set_state(State::Unknown);
    // SAFETY: `is_hidden` has just confirmed that the library owns the descriptor.
    Some(unsafe { OwnedFd::from_raw_fd(fd) }.into())
}

/// Closes a hidden descriptor, unless the program has replaced it with `dup2`.
pub fn close(fd: c_int) {
    take(fd);
}

/// Whether `fd` is a hidden descriptor. If the table says so, the inode is checked too, because a
/// call that bypassed the library may have reused the number. If the table says that it is not
/// hidden, this makes no system call.
pub fn is_hidden(fd: c_int) -> bool {
    table::slot(fd).is_some_and(|slot| {
        slot.state() == State::Hidden
            && file_at(fd).is_some_and(|file| file.inode == slot.inode.load(SeqCst))
    })
}

/// Identifies the file that is open under the number `fd`, if there is one.
pub fn file_at(fd: c_int) -> Option<FileId> {
    // SAFETY: `fstat` changes nothing, and fails for a number that is not open.
    (fd >= 0).then(|| FileId::of(unsafe { BorrowedFd::borrow_raw(fd) }).ok())?
}

/// A process-wide hidden descriptor that the library never closes, such as the control connection.
pub struct SingletonFd(
    /// The descriptor's number in the low 32 bits, and the low 32 bits of its inode above that.
    /// They share one word so that they change together. 0 means that there is no descriptor.
    AtomicU64,
);

impl SingletonFd {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Adopts a descriptor inherited from `ipx run`. Returns false if the program has closed it.
    pub fn inherit(&self, inherited: InheritedFd) -> bool {
        let is_open = file_at(inherited.fd) == Some(inherited.file);
        if is_open {
            self.store(inherited.fd, inherited.file.inode);
        }
        is_open
    }

    fn store(&self, fd: c_int, inode: u64) {
        mark_hidden(fd, inode);
        self.0.store(inode << 32 | fd as u64, SeqCst);
    }

    /// Whether the descriptor has the number `fd`. This does not check that it is still the same
    /// file.
    pub fn has_number(&self, fd: c_int) -> bool {
        let word = self.0.load(SeqCst);
        word != 0 && word as c_int == fd
    }

    /// Returns the descriptor, after checking with `fstat` that it is still the same file.
    pub fn get(&self) -> Option<BorrowedFd<'_>> {
        let inode = (self.0.load(SeqCst) >> 32) as u32;
        (self.get_unchecked())
            .filter(|&fd| FileId::of(fd).is_ok_and(|file| file.inode as u32 == inode))
    }

    /// Returns the descriptor without `fstat`, trusting the table. If the number has been reused
    /// for a socket, the table shows that, and this returns `None`. If it has been reused for a
    /// file that is not a socket, a socket call on it merely fails. So use the result only in
    /// socket calls.
    pub fn get_unchecked(&self) -> Option<BorrowedFd<'_>> {
        let word = self.0.load(SeqCst);
        let slot =
            table::slot(word as c_int).filter(|slot| word != 0 && slot.state() == State::Hidden)?;
        // SAFETY: the library never closes the descriptor, and hides it from the program's `close`.
        (slot.inode.load(SeqCst) as u32 == (word >> 32) as u32)
            .then(|| unsafe { BorrowedFd::borrow_raw(word as c_int) })
    }

    /// Replaces the descriptor by `new`. Another thread may be using the old number, so `new` takes
    /// over that number.
    pub fn replace(&self, new: Descriptor) -> Result<BorrowedFd<'_>> {
        use std::os::fd::AsRawFd;
        let inode = FileId::of(new.as_fd())?.inode;
        let fd = match self.get() {
            // SAFETY: the library owns both descriptors, so `dup3` closes none of the program's.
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
