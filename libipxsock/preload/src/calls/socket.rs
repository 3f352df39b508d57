//! `socket`, for the two families that the kernel does not have.

use std::ffi::c_int;
use std::os::fd::IntoRawFd;

use crate::edge::{Stop, answer, guarded};
use crate::{blank, real};

#[unsafe(no_mangle)]
unsafe extern "C" fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int {
    let ours = match domain {
        libc::AF_IPX | libc::AF_UNSPEC => {
            guarded(|| blank::create(domain, kind, protocol)).map(IntoRawFd::into_raw_fd)
        }
        _ => Err(Stop::NotOurs),
    };
    // SAFETY: it follows no pointer.
    answer(ours, || unsafe { real::socket(domain, kind, protocol) })
}
