//! The calls that start programs, install signal handlers or enter a sandbox. The library only
//! records that they happened.

use std::ffi::{c_char, c_int, c_void};

use crate::process::{forks, wait};
use crate::sys::real;

/// Exports functions that call libc's own, and run one expression before it and one after it.
macro_rules! observed {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty { $before:expr; $after:expr })*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            $before;
            // SAFETY: the program's arguments, as it gave them.
            let result = unsafe { real::$name($($argument),*) };
            $after;
            result
        }
    )*};
}

type Pointer = *const c_void;

// These calls run no fork handlers. A child of `vfork` shares its parent's memory, so its `exec` is
// recorded there.
observed! {
    fn posix_spawn(pid: *mut c_void, path: *const c_char, actions: Pointer, attributes: Pointer, arguments: Pointer, environment: Pointer) -> c_int { forks::note_new_process(); forks::note_new_process() }
    fn posix_spawnp(pid: *mut c_void, name: *const c_char, actions: Pointer, attributes: Pointer, arguments: Pointer, environment: Pointer) -> c_int { forks::note_new_process(); forks::note_new_process() }
    fn system(command: *const c_char) -> c_int { forks::note_new_process(); {} }
    fn popen(command: *const c_char, mode: *const c_char) -> *mut libc::FILE { forks::note_new_process(); {} }
    fn execve(path: *const c_char, arguments: Pointer, environment: Pointer) -> c_int { forks::note_new_process(); {} }
    fn execv(path: *const c_char, arguments: Pointer) -> c_int { forks::note_new_process(); {} }
    fn execvp(name: *const c_char, arguments: Pointer) -> c_int { forks::note_new_process(); {} }
}

observed! {
    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int { {}; if !new.is_null() { wait::note_handler(signal) } }
    fn signal(number: c_int, handler: usize) -> usize { {}; wait::note_handler(number) }
    fn __sysv_signal(number: c_int, handler: usize) -> usize { {}; wait::note_handler(number) }
    fn sysv_signal(number: c_int, handler: usize) -> usize { {}; wait::note_handler(number) }
    fn bsd_signal(number: c_int, handler: usize) -> usize { {}; wait::note_handler(number) }
    fn ssignal(number: c_int, handler: usize) -> usize { {}; wait::note_handler(number) }
    fn sigset(number: c_int, handler: usize) -> usize { {}; wait::note_handler(number) }
    fn siginterrupt(signal: c_int, interrupts: c_int) -> c_int { {}; wait::note_handler(signal) }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn prctl(
    option: c_int,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let result = unsafe { real::prctl(option, a, b, c, d) };
    if option == libc::PR_SET_SECCOMP && result == 0 {
        forks::note_sandbox();
    }
    result
}

/// AddressSanitizer refuses to start behind a preloaded library, in case that library replaces
/// `malloc`. This one does not. `ipx run` also sets the option in the environment, for programs
/// that define this function themselves.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
