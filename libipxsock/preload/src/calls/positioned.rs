//! The common part of `preadv2` and `pwritev2`, which take a position (an offset) in the file.

use std::ffi::c_int;

/// Converts the flags of `pwritev2` or `preadv2` to those of `send` or `recv`.
pub(super) fn call_flags(file_flags: c_int) -> c_int {
    match file_flags & libc::RWF_NOWAIT {
        0 => 0,
        _ => libc::MSG_DONTWAIT,
    }
}

/// Exports calls that take an offset. With the offset -1 they act like `readv` or `writev`, and go
/// to `$transfer`, this library's function for such a read or write. A call with any other offset
/// goes straight to libc, because the kernel refuses it on a socket anyway.
macro_rules! positioned {
    ($transfer:ident: $($name:ident($offset:ty);)*) => {$(
        #[unsafe(no_mangle)]
        pub(super) unsafe extern "C-unwind" fn $name(fd: c_int, iovecs: *const iovec, count: c_int, offset: $offset, flags: c_int) -> isize {
            // SAFETY: these are the program's own arguments.
            unsafe {
                let c_library = || real::$name(fd, iovecs, count, offset, flags);
                match offset {
                    -1 => $transfer(fd, iovecs, count, super::positioned::call_flags(flags), c_library),
                    _ => c_library(),
                }
            }
        }
    )*};
}

pub(super) use positioned;
