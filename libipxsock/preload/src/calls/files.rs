//! The calls that open or examine a file by its path, so that programs find the emulated files in
//! [`/proc/net/ipx`](proc_files).
//!
//! Each call goes to libc first, and the library examines the path only if libc fails with
//! `ENOENT`. Other files therefore cost nothing. The path is also safe to read by then, because the
//! kernel has checked the program's pointer.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;

use libc::FILE;

use crate::af_ipx::proc_files::{self, Entry};
use crate::sys::real;
use crate::sys::result::{CallError, errno, keeping_errno, ours_or_libc, set_errno};

/// The entry that `path` names, if a call on that path has just failed with `ENOENT`.
///
/// # Safety
/// `path` was given to the last call, and that call failed.
unsafe fn missing_entry(path: *const c_char) -> Option<Entry> {
    if errno() != libc::ENOENT || path.is_null() {
        return None;
    }
    // SAFETY: the kernel has read the path up to its NUL, or it would not have returned `ENOENT`.
    Entry::at(unsafe { CStr::from_ptr(path) }.to_bytes())
}

/// Returns `result`, which libc's `open` gave for `path`, unless `path` is one of the emulated
/// files. In that case, opens that file.
///
/// # Safety
/// `path` was given to the last call.
unsafe fn or_open_ours(result: c_int, path: *const c_char, flags: c_int) -> c_int {
    if result >= 0 {
        return result;
    }
    // SAFETY: the caller meets this function's safety requirements.
    let entry = unsafe { missing_entry(path) };
    let ours = || match entry {
        Some(Entry::File(file)) => Ok(proc_files::open(file, flags)?.into_raw()),
        _ => Err(CallError::PassThrough),
    };
    ours_or_libc(ours, || result)
}

/// Exports the variants of `open`. Those whose name ends in `_2` are the checked variants that
/// `_FORTIFY_SOURCE` substitutes. `mode` is variadic in C, and Linux's calling conventions pass it
/// as they would a fixed argument.
macro_rules! opening {
    ($($name:ident($($directory:ident)?; $($mode:ident)?);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($directory: c_int,)? path: *const c_char, flags: c_int $(, $mode: usize)?) -> c_int {
            // SAFETY: these are the program's own arguments.
            unsafe { or_open_ours(real::$name($($directory,)? path, flags $(, $mode)?), path, flags) }
        }
    )*};
}

opening! {
    open(; mode);
    open64(; mode);
    __open_2(;);
    __open64_2(;);
    openat(directory; mode);
    openat64(directory; mode);
    __openat_2(directory;);
    __openat64_2(directory;);
}

/// Returns `stream`, which libc's `fopen` gave for `path`, unless `path` is one of the emulated
/// files. In that case, opens that file.
///
/// # Safety
/// `path` and `mode` were given to the last call.
unsafe fn or_fopen_ours(stream: *mut FILE, path: *const c_char, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller meets this function's safety requirements. The descriptor is ours until
    // `fdopen` takes it.
    unsafe {
        if !stream.is_null() || missing_entry(path).is_none() {
            return stream;
        }
        let letters = CStr::from_ptr(mode).to_bytes();
        let access = match letters.starts_with(b"r") && !letters.contains(&b'+') {
            true => libc::O_RDONLY,
            false => libc::O_RDWR,
        };
        let on_exec = if letters.contains(&b'e') {
            libc::O_CLOEXEC
        } else {
            0
        };
        // -1 stands for the failure of libc's `fopen`, whose `ENOENT` is still in `errno`.
        let fd = or_open_ours(-1, path, access | on_exec);
        if fd < 0 {
            return null_mut();
        }
        let stream = libc::fdopen(fd, mode);
        if stream.is_null() {
            keeping_errno(|| real::close(fd));
        }
        stream
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
    // SAFETY: these are the program's own arguments.
    unsafe { or_fopen_ours(real::fopen(path, mode), path, mode) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE {
    // SAFETY: these are the program's own arguments.
    unsafe { or_fopen_ours(real::fopen64(path, mode), path, mode) }
}

/// Runs `call`, which examines a path. If the path is `/proc/net/ipx` or one of its emulated files,
/// and the daemon answers, runs `call` again on a real file or directory under `/proc`. That
/// substitute has the owner, mode and size that the kernel gave the entry when Linux still
/// supported IPX.
///
/// # Safety
/// `call` passes its argument to libc as a path.
unsafe fn examine(path: *const c_char, call: impl Fn(*const c_char) -> c_int) -> c_int {
    let before = errno();
    let result = call(path);
    // SAFETY: the caller meets this function's safety requirements.
    let entry = (result < 0)
        .then(|| unsafe { missing_entry(path) })
        .flatten();
    let similar = match entry.filter(|_| keeping_errno(proc_files::exist)) {
        None => return result,
        Some(Entry::Directory) => c"/proc/self/net",
        Some(Entry::File(_)) => c"/proc/self/net/dev",
    };
    set_errno(before);
    call(similar.as_ptr())
}

/// Exports the calls that examine a path. The arguments before and after the path are passed on
/// unread.
macro_rules! examining {
    ($($(#[$condition:meta])? $name:ident($($directory:ident)?; $($argument:ident: $type:ty),*);)*) => {$(
        $(#[$condition])?
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($directory: c_int,)? path: *const c_char, $($argument: $type),*) -> c_int {
            // SAFETY: these are the program's own arguments, except that the library may substitute
            // the path.
            unsafe { examine(path, |path| real::$name($($directory,)? path, $($argument),*)) }
        }
    )*};
}

examining! {
    access(; mode: c_int);
    faccessat(directory; mode: c_int, flags: c_int);
    stat(; status: *mut c_void);
    stat64(; status: *mut c_void);
    lstat(; status: *mut c_void);
    lstat64(; status: *mut c_void);
    fstatat(directory; status: *mut c_void, flags: c_int);
    fstatat64(directory; status: *mut c_void, flags: c_int);
    #[cfg(target_pointer_width = "32")]
    __stat64_time64(; status: *mut c_void);
    #[cfg(target_pointer_width = "32")]
    __lstat64_time64(; status: *mut c_void);
    #[cfg(target_pointer_width = "32")]
    __fstatat64_time64(directory; status: *mut c_void, flags: c_int);
    statx(directory; flags: c_int, mask: c_uint, status: *mut c_void);
}
