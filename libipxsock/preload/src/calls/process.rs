//! The calls that install signal handlers or a seccomp filter. The library passes them on, and
//! records that they happened. A handler's `SA_RESTART` flag decides whether its signal interrupts
//! a blocking socket call, and a filter may forbid the library's own system calls.
//!
//! This file also exports default options for AddressSanitizer.

use std::ffi::{c_char, c_int};

use crate::process::{forks, wait};
use crate::sys::real;

/// Exports functions that call libc's own, and then run an expression.
macro_rules! observed {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty { $after:expr })*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            // SAFETY: these are the program's own arguments.
            let result = unsafe { real::$name($($argument),*) };
            $after;
            result
        }
    )*};
}

observed! {
    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int { if !new.is_null() { wait::record_handler_change(signal) } }
    fn signal(number: c_int, handler: usize) -> usize { wait::record_handler_change(number) }
    fn __sysv_signal(number: c_int, handler: usize) -> usize { wait::record_handler_change(number) }
    fn sysv_signal(number: c_int, handler: usize) -> usize { wait::record_handler_change(number) }
    fn bsd_signal(number: c_int, handler: usize) -> usize { wait::record_handler_change(number) }
    fn ssignal(number: c_int, handler: usize) -> usize { wait::record_handler_change(number) }
    fn sigset(number: c_int, handler: usize) -> usize { wait::record_handler_change(number) }
    fn siginterrupt(signal: c_int, interrupts: c_int) -> c_int { wait::record_handler_change(signal) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn prctl(
    option: c_int,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    let result = unsafe { real::prctl(option, a, b, c, d) };
    if option == libc::PR_SET_SECCOMP && result == 0 {
        forks::record_sandbox();
    }
    result
}

/// AddressSanitizer refuses to start if a preloaded library is loaded before the sanitizer's
/// runtime, in case the preloaded library replaces `malloc`. This library leaves `malloc` alone, so
/// it turns that check off. `ipx run` also sets the option in the environment, for programs that
/// define this function themselves.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
