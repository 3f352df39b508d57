//! The calls that start programs. They keep each new program under `ipx run`:
//!
//! - If the new program's environment has lost the variables that load the library, they are put
//!   back.
//! - If the library cannot be loaded into the new program or would be bypassed, as with a static or
//!   Go program, `ipx run --exec` is executed in its place. That command chooses another way to
//!   connect the program to the node, and then executes the program in the same process.
//!
//! `exec` may be called after `vfork`, or on a signal handler's small stack. So only `system` and
//! `popen` allocate, and no buffer on the stack is large. Start reading at [`start()`]. `file`
//! finds the executable, `shell` has `system` and `popen`, and `variadic` has `execl` and its
//! relatives.
//!
//! The [crate root](crate) defines *node*.

mod file;
mod shell;
mod start;
#[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "aarch64"))]
mod variadic;

use std::ffi::{c_char, c_int, c_void};

use self::file::Lookup;
use self::start::start;
use crate::process::forks;
use crate::sys::real;
use crate::sys::string_array::{RawStrings, StringArray};

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn execve(
    path: *const c_char,
    argv: RawStrings,
    envp: RawStrings,
) -> c_int {
    // SAFETY: these are the program's own arguments, or valid replacements for them.
    unsafe {
        let call = |path, argv, envp| real::execve(path, argv, envp);
        start(path, Lookup::Path, argv, envp, &call)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvpe(name: *const c_char, argv: RawStrings, envp: RawStrings) -> c_int {
    // SAFETY: these are the program's own arguments, or valid replacements for them.
    unsafe {
        let call = |name, argv, envp| real::execvpe(name, argv, envp);
        start(name, Lookup::Search, argv, envp, &call)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execv(path: *const c_char, argv: RawStrings) -> c_int {
    // SAFETY: these are the program's own arguments, and its environment.
    unsafe { execve(path, argv, StringArray::environ()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvp(name: *const c_char, argv: RawStrings) -> c_int {
    // SAFETY: these are the program's own arguments, and its environment.
    unsafe { execvpe(name, argv, StringArray::environ()) }
}

/// This makes the system call directly, because glibc has had `execveat` only since 2.34. To
/// execute `ipx run --exec`, `start` replaces `path` by the absolute path of `ipx`. Passing `fd`
/// then does no harm, because the kernel ignores it for an absolute path.
#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn execveat(
    fd: c_int,
    path: *const c_char,
    argv: RawStrings,
    envp: RawStrings,
    flags: c_int,
) -> c_int {
    // SAFETY: these are the program's own arguments, or valid replacements for them.
    unsafe {
        let call = |path: *const c_char, argv: RawStrings, envp: RawStrings| {
            let (path, argv, envp) = (path as usize, argv as usize, envp as usize);
            real::syscall(libc::SYS_execveat, fd as _, path, argv, envp, flags as _, 0) as c_int
        };
        start(path, Lookup::At { fd, flags }, argv, envp, &call)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fexecve(fd: c_int, argv: RawStrings, envp: RawStrings) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe {
        match fd < 0 || argv.is_null() || envp.is_null() {
            // libc reports the error.
            true => real::fexecve(fd, argv, envp),
            false => execveat(fd, c"".as_ptr(), argv, envp, libc::AT_EMPTY_PATH),
        }
    }
}

macro_rules! spawn {
    ($($name:ident($lookup:ident);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(pid: *mut c_void, file: *const c_char, actions: *const c_void, attributes: *const c_void, argv: RawStrings, envp: RawStrings) -> c_int {
            // SAFETY: these are the program's own arguments, or valid replacements for them.
            let result = unsafe {
                let call = |file, argv, envp| real::$name(pid, file, actions, attributes, argv, envp);
                start(file, Lookup::$lookup, argv, envp, &call)
            };
            forks::record_new_process();
            result
        }
    )*};
}

spawn! {
    posix_spawn(Path);
    posix_spawnp(Search);
}
