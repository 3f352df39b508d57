//! The exported functions that replace libc's socket and descriptor calls.
//!
//! Each function wraps the program's raw pointers in safe types, identifies the descriptor, and
//! dispatches to the module for that kind of socket. Calls that do not concern the node go to libc.
//! Functions that are cancellation points use the `C-unwind` ABI.
//!
//! Many `SAFETY` comments in this crate say that the arguments are the program's own. Such
//! arguments are valid, because the program must meet the same requirements as when it calls libc's
//! function.
//!
//! The [crate root](crate) defines *node*.

mod accept;
mod addresses;
mod bind;
mod connect;
mod descriptors;
mod epoll;
mod exec;
mod files;
mod options;
mod poll;
mod positioned;
mod process;
mod receive;
mod select;
mod send;
mod socket;
mod splice;
pub mod stdio;
mod syscall;
#[cfg(target_pointer_width = "32")]
mod time64;

use std::ffi::c_int;

use crate::process::table::Socket;
use crate::sys::result::{Result, ours_or_libc};

/// Runs `ours` on the socket `fd` and returns its result in C's convention. If `ours` gives
/// `PassThrough`, which means that the call does not concern the node, runs `c_library` instead.
///
/// # Safety
/// The program has passed `fd` to the call that is being made.
#[inline]
unsafe fn on_socket<T: From<i8>>(
    fd: c_int,
    ours: impl FnOnce(Socket) -> Result<T>,
    c_library: impl FnOnce() -> T,
) -> T {
    // SAFETY: the caller meets this function's safety requirements.
    ours_or_libc(|| ours(unsafe { Socket::borrow(fd) }?), c_library)
}
