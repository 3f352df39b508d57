//! The edge between C's results and Rust's.

use std::ffi::c_int;

use rustix::io::Errno;

/// Why one of our calls has no result of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CallError {
    /// The call is for the C library.
    PassThrough,
    /// It fails with this `errno`.
    Errno(c_int),
    /// It fails with `EMFILE`, because the daemon allows this user no more sockets.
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

/// A C call's result, with -1 turned into its `errno`.
pub fn checked<T: PartialEq + From<i8>>(result: T) -> Result<T> {
    match result == T::from(-1) {
        true => fail(errno()),
        false => Ok(result),
    }
}

/// Runs our own logic, which leaves no trace in `errno`.
pub fn keeping_errno<T>(logic: impl FnOnce() -> T) -> T {
    let before = errno();
    let result = logic();
    set_errno(before);
    result
}

/// Hands the result of `ours` to C, or leaves the call to `c_library`.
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
