//! The calls of a 32-bit program that was built with a 64-bit `time_t`.
//!
//! glibc's headers give such a program different symbols for every call that could involve a time.
//! glibc's functions with those symbols do not call the usual ones, which this library intercepts.
//! So the library must export the symbols for 64-bit time too.

use std::ffi::{c_int, c_uint, c_ulong, c_void};
use std::ptr::null_mut;

use libc::{epoll_event, fd_set, mmsghdr, msghdr, nfds_t, pollfd, sigset_t, socklen_t};

use super::{descriptors, epoll, options, poll, process, receive, select, send};
use crate::sys::countdown::{Countdown, Timespec64};
use crate::sys::real;

macro_rules! time64 {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty = $call:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            // SAFETY: these are the program's own arguments, except that the library may substitute
            // `poll`'s array, `select`'s descriptor sets or the timeout.
            unsafe { $call }
        }
    )*};
}

// An ioctl or socket option that takes a 64-bit time has a different number from its 32-bit form.
// The number already tells the size of the time, so these functions need no conversion.
time64! {
    fn __fcntl_time64(fd: c_int, command: c_int, argument: usize) -> c_int = descriptors::fcntl64(fd, command, argument);
    fn __ioctl_time64(fd: c_int, request: c_ulong, argument: usize) -> c_int = descriptors::ioctl(fd, request, argument);
    fn __prctl_time64(option: c_int, a: usize, b: usize, c: usize, d: usize) -> c_int = process::prctl(option, a, b, c, d);
    fn __getsockopt64(fd: c_int, level: c_int, name: c_int, value: *mut c_void, len: *mut socklen_t) -> c_int = options::getsockopt(fd, level, name, value, len);
    fn __setsockopt64(fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t) -> c_int = options::setsockopt(fd, level, name, value, len);
    fn __sendmsg64(fd: c_int, message: *const msghdr, flags: c_int) -> isize = send::sendmsg(fd, message, flags);
    fn __sendmmsg64(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int = send::sendmmsg(fd, messages, count, flags);
    fn __recvmsg64(fd: c_int, message: *mut msghdr, flags: c_int) -> isize = receive::recvmsg(fd, message, flags);
}

time64! {
    fn __ppoll64(fds: *mut pollfd, count: nfds_t, timeout: *const Timespec64, mask: *const sigset_t) -> c_int = {
        let left = Countdown::new();
        poll::poll_by(fds, count, |fds, count| real::__ppoll64(fds, count, left.pointer(timeout).cast(), mask))
    };
    fn __ppoll64_chk(fds: *mut pollfd, count: nfds_t, timeout: *const Timespec64, mask: *const sigset_t, capacity: usize) -> c_int = {
        poll::check_capacity(count, capacity);
        __ppoll64(fds, count, timeout, mask)
    };
    fn __select64(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut c_void) -> c_int =
        select::select_by(count, [read, write, except], |count, [a, b, c]| real::__select64(count, a, b, c, timeout));
    fn __pselect64(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const Timespec64, mask: *const sigset_t) -> c_int = {
        let left = Countdown::new();
        select::select_by(count, [read, write, except], |count, [a, b, c]| real::__pselect64(count, a, b, c, left.pointer(timeout).cast(), mask))
    };
    fn __epoll_pwait2_time64(instance: c_int, events: *mut epoll_event, capacity: c_int, timeout: *const Timespec64, mask: *const sigset_t) -> c_int = {
        let left = Countdown::new();
        epoll::wait_and_merge(instance, events, || real::__epoll_pwait2_time64(instance, events, capacity, left.pointer(timeout).cast(), mask))
    };
}

/// `timeout` holds seconds and nanoseconds. Only the low 32 bits of the nanoseconds are defined.
/// The library's `recvmmsg` takes a 32-bit `timespec`, so the seconds are clamped to 32 bits, which
/// is about 68 years. Negative seconds become -1, so that they stay invalid.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __recvmmsg64(
    fd: c_int,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
    timeout: *mut Timespec64,
) -> c_int {
    // SAFETY: these are the program's own arguments, except that the library may substitute the
    // timeout.
    unsafe {
        let Some([seconds, nanoseconds]) = timeout.as_mut() else {
            return receive::recvmmsg(fd, messages, count, flags, null_mut());
        };
        let mut left = libc::timespec {
            tv_sec: (*seconds).clamp(-1, i32::MAX.into()) as _,
            tv_nsec: *nanoseconds as _,
        };
        let received = receive::recvmmsg(fd, messages, count, flags, &mut left);
        (*seconds, *nanoseconds) = (left.tv_sec.into(), left.tv_nsec.into());
        received
    }
}
