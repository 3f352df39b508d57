//! The exported socket and descriptor calls. Each vouches for the program's arguments, and hands the
//! call to the module for its kind of socket, or to the C library.
//!
//! Those in which a thread can be cancelled are `C-unwind`.

mod accept;
mod bind;
mod connect;
mod descriptors;
mod epoll;
mod names;
mod options;
mod poll;
mod process;
mod receive;
mod select;
mod send;
mod socket;
mod splice;
pub mod stdio;
mod syscall;

use std::ffi::c_int;

use crate::process::table::Socket;
use crate::sys::result::{Result, ours_or_libc};

/// Hands the result of `ours` to C, or leaves the call to `c_library`.
///
/// # Safety
/// The program has passed `fd` to the call that is being made.
#[inline]
unsafe fn on_socket<T: From<i8>>(
    fd: c_int,
    ours: impl FnOnce(Socket) -> Result<T>,
    c_library: impl FnOnce() -> T,
) -> T {
    // SAFETY: the caller's promise.
    ours_or_libc(|| ours(unsafe { Socket::borrow(fd) }?), c_library)
}
