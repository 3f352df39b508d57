//! Owned and inherited descriptors.
//!
//! The preload library, which `ipx run` loads into programs, replaces libc's `close`. Dropping an
//! [`OwnedFd`] inside the library would therefore re-enter the library. [`Descriptor`] bypasses the
//! replacement.

use std::fmt;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::str::FromStr;

use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};

/// An owned descriptor. Unlike [`OwnedFd`], it is closed by a direct system call.
#[derive(Debug)]
pub struct Descriptor(RawFd);

impl Descriptor {
    /// The preload library moves the descriptors that it opens for itself, which are hidden from
    /// the program, to this number or higher if it can. The number is above the numbers that shells
    /// and scripts use, and below the usual limit of 1,024.
    pub const FIRST_HIDDEN: RawFd = 900;

    /// Duplicates an inherited descriptor, of which only the number is known.
    pub fn duplicate_of(number: u16) -> rustix::io::Result<Self> {
        // SAFETY: the borrowed descriptor is only passed to `F_DUPFD_CLOEXEC`, which does not
        // change it, and which fails if the number is not open.
        let original = unsafe { BorrowedFd::borrow_raw(number.into()) };
        fcntl_dupfd_cloexec(original, 0).map(Self::from)
    }

    /// Gives up ownership without closing the descriptor.
    pub fn into_raw(self) -> RawFd {
        ManuallyDrop::new(self).0
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the descriptor is open, and `self` is its only owner.
        unsafe { rustix::io::close(self.0) }
    }
}

impl From<OwnedFd> for Descriptor {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into_raw_fd())
    }
}

impl From<Descriptor> for OwnedFd {
    fn from(descriptor: Descriptor) -> Self {
        // SAFETY: the descriptor is open, and `into_raw` ends the ownership of its only owner.
        unsafe { Self::from_raw_fd(descriptor.into_raw()) }
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.0
    }
}

/// Identifies an open file. Comparing two ids shows whether a descriptor number has been reused for
/// another file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId {
    /// The device of its file system.
    pub device: u64,
    /// Its inode.
    pub inode: u64,
}

impl FileId {
    /// Identifies the file behind `fd`.
    #[allow(clippy::useless_conversion, reason = "the types vary by architecture")]
    pub fn of(fd: BorrowedFd) -> rustix::io::Result<Self> {
        let stat = rustix::fs::fstat(fd)?;
        Ok(Self {
            device: stat.st_dev.into(),
            inode: stat.st_ino.into(),
        })
    }
}

/// A descriptor that `ipx run` leaves open for the preload library, and names in an environment
/// variable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct InheritedFd {
    /// The descriptor's number.
    pub fd: RawFd,
    /// The file that the descriptor should refer to. The program may have closed the descriptor and
    /// reused the number.
    pub file: FileId,
}

impl InheritedFd {
    /// Duplicates `fd` to a high number, and leaves the duplicate open across `exec`.
    pub fn copy_of(fd: BorrowedFd) -> rustix::io::Result<Self> {
        const FIRST_UNUSED_BY_SHELLS: RawFd = 10;
        let copy = fcntl_dupfd_cloexec(fd, Descriptor::FIRST_HIDDEN)
            .or_else(|_| fcntl_dupfd_cloexec(fd, FIRST_UNUSED_BY_SHELLS))
            .map(Descriptor::from)?;
        fcntl_setfd(&copy, FdFlags::empty())?;
        Ok(Self {
            file: FileId::of(fd)?,
            fd: copy.into_raw(),
        })
    }
}

impl fmt::Display for InheritedFd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{},{}", self.fd, self.file.device, self.file.inode)
    }
}

impl FromStr for InheritedFd {
    type Err = Box<dyn std::error::Error>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut fields = text.splitn(3, ',');
        let mut field = || fields.next().ok_or("a field is missing");
        Ok(Self {
            fd: field()?.parse()?,
            file: FileId {
                device: field()?.parse()?,
                inode: field()?.parse()?,
            },
        })
    }
}
