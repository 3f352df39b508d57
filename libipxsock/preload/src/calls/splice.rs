//! Writes from another descriptor. The kernel does them, but one that is cut short swallows a reset as `write` does.

use std::ffi::{c_int, c_uint};

use libc::{loff_t, off_t, off64_t};

use crate::{descriptors, real};

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendfile(
    to: c_int,
    from: c_int,
    offset: *mut off_t,
    len: usize,
) -> isize {
    descriptors::note_write(to, || len);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { real::sendfile(to, from, offset, len) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendfile64(
    to: c_int,
    from: c_int,
    offset: *mut off64_t,
    len: usize,
) -> isize {
    descriptors::note_write(to, || len);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { real::sendfile64(to, from, offset, len) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn splice(
    from: c_int,
    from_offset: *mut loff_t,
    to: c_int,
    to_offset: *mut loff_t,
    len: usize,
    flags: c_uint,
) -> isize {
    descriptors::note_write(to, || len);
    // SAFETY: the program's arguments, as it gave them.
    unsafe { real::splice(from, from_offset, to, to_offset, len, flags) }
}
