//! libc's own versions of the functions that this library replaces, found with `dlsym(RTLD_NEXT)`.

use std::ffi::{CStr, c_char, c_int, c_long, c_uint, c_ulong, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{
    FILE, addrinfo, epoll_event, fd_set, hostent, iovec, mmsghdr, msghdr, pollfd, sigset_t,
    sockaddr, socklen_t, timespec,
};

/// The address of libc's symbol `name`, which ends with a NUL. `slot` caches the address.
fn find(slot: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    if slot.load(Relaxed).is_null()
        && let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes())
    {
        // SAFETY: `name` ends with a NUL.
        slot.store(
            unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) },
            Relaxed,
        );
    }
    slot.load(Relaxed)
}

/// The address of `__libc_single_threaded`, a flag that is non-zero while the process is known to
/// have only one thread. `None` before glibc 2.32.
pub fn single_threaded_flag() -> Option<std::ptr::NonNull<c_char>> {
    std::ptr::NonNull::new(SINGLE_THREADED.load(Relaxed).cast())
}

static SINGLE_THREADED: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

/// Defines a wrapper for each function. The arguments after a semicolon are variadic in C.
macro_rules! real {
    ($($(#[$condition:meta])? fn $name:ident($($argument:ident: $type:ty),* $(; $($extra:ident),*)?) -> $result:ty;)*) => {
        #[allow(non_upper_case_globals)]
        mod slots {
            use super::*;
            $($(#[$condition])? pub static $name: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());)*
        }

        /// Resolves every function at start-up. `dlsym` is not async-signal-safe, and a program's
        /// first `write` may be in a signal handler.
        pub fn find_all() {
            find(&SINGLE_THREADED, "__libc_single_threaded\0");
            $($(#[$condition])? find(&slots::$name, concat!(stringify!($name), "\0"));)*
        }

        $($(#[$condition])?
        #[allow(clippy::too_many_arguments, non_snake_case, reason = "the signatures are C's")]
        pub unsafe fn $name($($argument: $type,)* $($($extra: usize),*)?) -> $result {
            // The ABI allows unwinding, because that is how glibc cancels a thread that blocks in
            // the call.
            type Function = real!(@type ($($type),*) $result $(, $($extra)*)?);
            let function = find(&slots::$name, concat!(stringify!($name), "\0"));
            if function.is_null() {
                super::result::set_errno(libc::ENOSYS);
                return real!(@missing $result);
            }
            // SAFETY: this is the function's C signature, and our caller must meet the function's
            // requirements.
            unsafe { std::mem::transmute::<*mut c_void, Function>(function)($($argument,)* $($($extra),*)?) }
        })*
    };
    (@type ($($type:ty),*) $result:ty) => { unsafe extern "C-unwind" fn($($type),*) -> $result };
    (@type ($($type:ty),*) $result:ty, $($extra:ident)*) => { unsafe extern "C-unwind" fn($($type,)* ...) -> $result };
    (@missing $result:ty) => { <$result as Missing>::RESULT };
}

/// The value that a call returns if libc is too old to have it.
trait Missing {
    const RESULT: Self;
}

impl Missing for c_int {
    const RESULT: Self = -1;
}

impl Missing for isize {
    const RESULT: Self = -1;
}

impl Missing for i64 {
    const RESULT: Self = -1;
}

// Only `signal` and its relatives return a `usize`, which is the previous handler.
impl Missing for usize {
    const RESULT: Self = libc::SIG_ERR;
}

impl Missing for c_uint {
    const RESULT: Self = 0;
}

impl<T> Missing for *mut T {
    const RESULT: Self = std::ptr::null_mut();
}

real! {
    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int;
    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, ends: *mut [c_int; 2]) -> c_int;
    fn sendfile(to: c_int, from: c_int, offset: *mut libc::off_t, len: usize) -> isize;
    fn sendfile64(to: c_int, from: c_int, offset: *mut libc::off64_t, len: usize) -> isize;
    fn splice(from: c_int, from_offset: *mut libc::loff_t, to: c_int, to_offset: *mut libc::loff_t, len: usize, flags: c_uint) -> isize;
    fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int;
    fn listen(fd: c_int, backlog: c_int) -> c_int;
    fn connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int;
    fn accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    fn accept4(fd: c_int, address: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> c_int;
    fn shutdown(fd: c_int, how: c_int) -> c_int;
    fn getsockname(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    fn getpeername(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    fn getsockopt(fd: c_int, level: c_int, name: c_int, value: *mut c_void, len: *mut socklen_t) -> c_int;
    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t) -> c_int;

    fn write(fd: c_int, data: *const c_void, len: usize) -> isize;
    fn writev(fd: c_int, iovecs: *const iovec, count: c_int) -> isize;
    fn sendto(fd: c_int, data: *const c_void, len: usize, flags: c_int, address: *const sockaddr, address_len: socklen_t) -> isize;
    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize;
    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int;

    fn read(fd: c_int, buffer: *mut c_void, len: usize) -> isize;
    fn readv(fd: c_int, iovecs: *const iovec, count: c_int) -> isize;
    fn recvfrom(fd: c_int, buffer: *mut c_void, len: usize, flags: c_int, address: *mut sockaddr, address_len: *mut socklen_t) -> isize;
    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize;
    fn recvmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, timeout: *mut timespec) -> c_int;
    fn preadv2(fd: c_int, iovecs: *const iovec, count: c_int, offset: libc::off_t, flags: c_int) -> isize;
    fn preadv64v2(fd: c_int, iovecs: *const iovec, count: c_int, offset: libc::off64_t, flags: c_int) -> isize;
    fn pwritev2(fd: c_int, iovecs: *const iovec, count: c_int, offset: libc::off_t, flags: c_int) -> isize;
    fn pwritev64v2(fd: c_int, iovecs: *const iovec, count: c_int, offset: libc::off64_t, flags: c_int) -> isize;
    fn _IO_file_read(file: *mut FILE, buffer: *mut c_void, len: isize) -> isize;
    fn _IO_file_write(file: *mut FILE, data: *const c_void, len: isize) -> isize;
    fn _IO_file_close(file: *mut FILE) -> c_int;

    fn poll(fds: *mut pollfd, count: libc::nfds_t, timeout: c_int) -> c_int;
    fn ppoll(fds: *mut pollfd, count: libc::nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut libc::timeval) -> c_int;
    fn pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    fn epoll_wait(epoll: c_int, events: *mut epoll_event, capacity: c_int, timeout: c_int) -> c_int;
    fn epoll_pwait(epoll: c_int, events: *mut epoll_event, capacity: c_int, timeout: c_int, mask: *const sigset_t) -> c_int;
    fn epoll_pwait2(epoll: c_int, events: *mut epoll_event, capacity: c_int, timeout: *const timespec, mask: *const sigset_t) -> c_int;

    fn syscall(number: c_long; a, b, c, d, e, f) -> c_long;
    fn prctl(option: c_int; a, b, c, d) -> c_int;
    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int;
    fn signal(signal: c_int, handler: usize) -> usize;
    fn __sysv_signal(signal: c_int, handler: usize) -> usize;
    fn sysv_signal(signal: c_int, handler: usize) -> usize;
    fn bsd_signal(signal: c_int, handler: usize) -> usize;
    fn ssignal(signal: c_int, handler: usize) -> usize;
    fn sigset(signal: c_int, handler: usize) -> usize;
    fn siginterrupt(signal: c_int, interrupts: c_int) -> c_int;
    fn posix_spawn(pid: *mut c_void, path: *const c_char, actions: *const c_void, attributes: *const c_void, arguments: *const *const c_char, environment: *const *const c_char) -> c_int;
    fn posix_spawnp(pid: *mut c_void, name: *const c_char, actions: *const c_void, attributes: *const c_void, arguments: *const *const c_char, environment: *const *const c_char) -> c_int;
    fn system(command: *const c_char) -> c_int;
    fn popen(command: *const c_char, mode: *const c_char) -> *mut FILE;
    fn execve(path: *const c_char, arguments: *const *const c_char, environment: *const *const c_char) -> c_int;
    fn execvpe(name: *const c_char, arguments: *const *const c_char, environment: *const *const c_char) -> c_int;
    fn fexecve(fd: c_int, arguments: *const *const c_char, environment: *const *const c_char) -> c_int;

    fn close(fd: c_int) -> c_int;
    fn closefrom(first: c_int) -> c_int;
    fn dup(fd: c_int) -> c_int;
    fn dup2(fd: c_int, to: c_int) -> c_int;
    fn dup3(fd: c_int, to: c_int, flags: c_int) -> c_int;
    fn fcntl(fd: c_int, command: c_int; argument) -> c_int;
    fn fcntl64(fd: c_int, command: c_int; argument) -> c_int;
    fn ioctl(fd: c_int, request: c_ulong; argument) -> c_int;
    fn epoll_ctl(epoll: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int;

    fn open(path: *const c_char, flags: c_int; mode) -> c_int;
    fn open64(path: *const c_char, flags: c_int; mode) -> c_int;
    fn __open_2(path: *const c_char, flags: c_int) -> c_int;
    fn __open64_2(path: *const c_char, flags: c_int) -> c_int;
    fn openat(directory: c_int, path: *const c_char, flags: c_int; mode) -> c_int;
    fn openat64(directory: c_int, path: *const c_char, flags: c_int; mode) -> c_int;
    fn __openat_2(directory: c_int, path: *const c_char, flags: c_int) -> c_int;
    fn __openat64_2(directory: c_int, path: *const c_char, flags: c_int) -> c_int;
    fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE;
    fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE;
    fn access(path: *const c_char, mode: c_int) -> c_int;
    fn faccessat(directory: c_int, path: *const c_char, mode: c_int, flags: c_int) -> c_int;
    fn stat(path: *const c_char, status: *mut c_void) -> c_int;
    fn stat64(path: *const c_char, status: *mut c_void) -> c_int;
    fn lstat(path: *const c_char, status: *mut c_void) -> c_int;
    fn lstat64(path: *const c_char, status: *mut c_void) -> c_int;
    fn fstatat(directory: c_int, path: *const c_char, status: *mut c_void, flags: c_int) -> c_int;
    fn fstatat64(directory: c_int, path: *const c_char, status: *mut c_void, flags: c_int) -> c_int;
    fn statx(directory: c_int, path: *const c_char, flags: c_int, mask: c_uint, status: *mut c_void) -> c_int;

    // The forms for a 32-bit program with a 64-bit `time_t`.
    #[cfg(target_pointer_width = "32")]
    fn __ppoll64(fds: *mut pollfd, count: libc::nfds_t, timeout: *const c_void, mask: *const sigset_t) -> c_int;
    #[cfg(target_pointer_width = "32")]
    fn __select64(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut c_void) -> c_int;
    #[cfg(target_pointer_width = "32")]
    fn __pselect64(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const c_void, mask: *const sigset_t) -> c_int;
    #[cfg(target_pointer_width = "32")]
    fn __epoll_pwait2_time64(epoll: c_int, events: *mut epoll_event, capacity: c_int, timeout: *const c_void, mask: *const sigset_t) -> c_int;
    #[cfg(target_pointer_width = "32")]
    fn __stat64_time64(path: *const c_char, status: *mut c_void) -> c_int;
    #[cfg(target_pointer_width = "32")]
    fn __lstat64_time64(path: *const c_char, status: *mut c_void) -> c_int;
    #[cfg(target_pointer_width = "32")]
    fn __fstatat64_time64(directory: c_int, path: *const c_char, status: *mut c_void, flags: c_int) -> c_int;

    fn strerrordesc_np(errno: c_int) -> *mut c_char;

    fn getifaddrs(list: *mut *mut libc::ifaddrs) -> c_int;
    fn if_nametoindex(name: *const c_char) -> c_uint;
    fn if_indextoname(index: c_uint, name: *mut c_char) -> *mut c_char;
    fn getaddrinfo(name: *const c_char, service: *const c_char, hints: *const addrinfo, result: *mut *mut addrinfo) -> c_int;
    fn getaddrinfo_a(mode: c_int, requests: *mut *mut c_void, count: c_int, event: *mut c_void) -> c_int;
    fn res_mkquery(operation: c_int, name: *const c_char, class: c_int, kind: c_int, data: *const u8, data_len: c_int, record: *const u8, query: *mut u8, size: c_int) -> c_int;
    fn res_query(name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, size: c_int) -> c_int;
    fn res_search(name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, size: c_int) -> c_int;
    fn res_send(query: *const u8, len: c_int, answer: *mut u8, size: c_int) -> c_int;
    fn res_nquery(state: *mut c_void, name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, size: c_int) -> c_int;
    fn res_nsearch(state: *mut c_void, name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, size: c_int) -> c_int;
    fn res_nsend(state: *mut c_void, query: *const u8, len: c_int, answer: *mut u8, size: c_int) -> c_int;
    fn getnameinfo(address: *const sockaddr, len: socklen_t, host: *mut c_char, host_len: socklen_t, service: *mut c_char, service_len: socklen_t, flags: c_int) -> c_int;
    fn gethostbyname(name: *const c_char) -> *mut hostent;
    fn gethostbyname2(name: *const c_char, family: c_int) -> *mut hostent;
    fn gethostbyaddr(address: *const c_void, len: socklen_t, family: c_int) -> *mut hostent;
    fn gethostbyname_r(name: *const c_char, entry: *mut hostent, buffer: *mut c_char, size: usize, result: *mut *mut hostent, error: *mut c_int) -> c_int;
    fn gethostbyname2_r(name: *const c_char, family: c_int, entry: *mut hostent, buffer: *mut c_char, size: usize, result: *mut *mut hostent, error: *mut c_int) -> c_int;
    fn gethostbyaddr_r(address: *const c_void, len: socklen_t, family: c_int, entry: *mut hostent, buffer: *mut c_char, size: usize, result: *mut *mut hostent, error: *mut c_int) -> c_int;
}
