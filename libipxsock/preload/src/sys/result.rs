//! Converts between C's convention of -1 and `errno`, and Rust's `Result`.
//!
//! The [crate root](crate) defines *node*.

use std::ffi::c_int;

use rustix::io::Errno;

/// Why the library produced no result for a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CallError {
    /// The call does not concern the node, and must be passed to libc unchanged.
    PassThrough,
    /// The call fails with this `errno`.
    Errno(c_int),
    /// The call fails with `EMFILE`, because the daemon allows this user no more sockets. By
    /// contrast, `Errno(EMFILE)` is a shortage of descriptors in this process, which the library
    /// can often work around by retrying in a helper process.
    OverQuota,
}

impl CallError {
    pub fn errno(self) -> Option<c_int> {
        match self {
            Self::PassThrough => None,
            Self::Errno(errno) => Some(errno),
            Self::OverQuota => Some(libc::EMFILE),
        }
    }
}

pub type Result<T> = std::result::Result<T, CallError>;

impl From<Errno> for CallError {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno.raw_os_error())
    }
}

pub fn fail<T>(errno: c_int) -> Result<T> {
    Err(CallError::Errno(errno))
}

pub fn errno() -> c_int {
    // SAFETY: the C library gives every thread an `errno` for as long as it lives.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(errno: c_int) {
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
}

/// Converts the result of a C call: -1 becomes an error with the current `errno`.
pub fn checked<T: PartialEq + From<i8>>(result: T) -> Result<T> {
    match result == T::from(-1) {
        true => fail(errno()),
        false => Ok(result),
    }
}

/// Runs `logic` and restores `errno` afterwards, so that the library's own system calls are
/// invisible to the program.
pub fn keeping_errno<T>(logic: impl FnOnce() -> T) -> T {
    let before = errno();
    let result = logic();
    set_errno(before);
    result
}

/// Runs `ours` and returns its result in C's convention. If it gives [`CallError::PassThrough`],
/// runs `c_library` instead.
pub fn ours_or_libc<T: From<i8>>(
    ours: impl FnOnce() -> Result<T>,
    c_library: impl FnOnce() -> T,
) -> T {
    match keeping_errno(ours).map_err(CallError::errno) {
        Ok(value) => value,
        Err(None) => c_library(),
        Err(Some(errno)) => {
            set_errno(errno);
            T::from(-1)
        }
    }
}
