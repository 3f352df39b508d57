//! Decides with which path, arguments and environment a program is started.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::null;

use ipxexecutable::{Executable, is_executable};

use super::file::{File, Lookup};
use crate::process::environment::ChildEnvironment;
use crate::process::forks;
use crate::sys::result::keeping_errno;
use crate::sys::small_array::SmallArray;
use crate::sys::string_array::{RawStrings, StringArray};

/// Calls the C library's real version of the intercepted function, such as `execve` or
/// `posix_spawn`, with the given name, arguments and environment.
pub(super) type Call<'a> = &'a dyn Fn(*const c_char, RawStrings, RawStrings) -> c_int;

/// Starts the program `name` through `call`, and keeps its access to IPX. If `envp` lacks the
/// variables that load the library, they are put back. If the library cannot serve the program,
/// `ipx run --exec` is started in its place. Neither is done under a seccomp filter, or if the
/// child is not to run under `ipx run` (see `ChildEnvironment::new`).
///
/// # Safety
/// `name`, `argv` and `envp` are as `execve` requires.
pub(super) unsafe fn start(
    name: *const c_char,
    lookup: Lookup,
    argv: RawStrings,
    envp: RawStrings,
    call: Call,
) -> c_int {
    // Record that another process may now hold duplicates of our sockets. A fork handler does that
    // for `fork`, but `vfork` and `posix_spawn` run none. A child of `vfork` shares its parent's
    // memory, so the parent sees this record too.
    forks::record_new_process();
    // SAFETY: the caller meets this function's safety requirements.
    let (arguments, given) = unsafe { (StringArray::new(argv), StringArray::new(envp)) };
    // Returns `None` if the intercepted call is to be made unchanged.
    let start_with_changes = || {
        // Under a seccomp filter, do not inspect the file, because the filter might kill the
        // process for those system calls. Restore no variables either, and only tell the new
        // program's library that it has a filter.
        if forks::is_sandboxed() {
            let environment = ChildEnvironment::sandboxed(given)?;
            return call_with(call, name, &[], arguments, &environment);
        }
        let mut environment = ChildEnvironment::new(given)?;
        let can_use_ipx_run = || arguments.iter().len() > 0 && is_executable(environment.ipx());
        // SAFETY: the caller meets this function's safety requirements.
        let file = keeping_errno(|| unsafe { find_if_unserved(name, lookup) });
        match file.as_ref().filter(|_| can_use_ipx_run()) {
            Some(file) => {
                environment.remove_library()?;
                let prefix = [c"ipx", c"run", c"--exec", &file.path, c"--"];
                let ipx = environment.ipx().as_ptr();
                call_with(call, ipx, &prefix, arguments, &environment)
            }
            None if environment.changes().next().is_none() => None,
            None => call_with(call, name, &[], arguments, &environment),
        }
    };
    start_with_changes().unwrap_or_else(|| call(name, argv, envp))
}

/// Returns the program's file if the library cannot serve that program, for example because it is
/// statically linked. Otherwise returns `None`. This function is not inlined, so that its stack
/// space is free again before the `exec`: the caller may be on a signal handler's small stack.
///
/// # Safety
/// `name` is null or a C string.
#[inline(never)]
unsafe fn find_if_unserved(name: *const c_char, lookup: Lookup) -> Option<File> {
    // SAFETY: the caller meets this function's safety requirements.
    let file = unsafe { File::find(name, lookup) }?;
    let unservable_reason = Executable::open(&file.path)?.unservable_reason();
    unservable_reason.and(Some(file))
}

/// Makes the call with `prefix` before the `arguments`. Returns `None` if there is no memory.
#[inline(never)]
fn call_with(
    call: Call,
    name: *const c_char,
    prefix: &[&CStr],
    arguments: StringArray,
    environment: &ChildEnvironment,
) -> Option<c_int> {
    // One array holds `argv` and `envp`, each with its final null pointer. A long array is
    // allocated with `mmap`. After `vfork` and a successful `exec`, those pages leak in the parent.
    let argv_len = prefix.len() + arguments.iter().len() + 1;
    let envp_len = environment.entries().count() + 1;
    let mut array = SmallArray::<_, 256>::new(null(), argv_len + envp_len);
    let (argv, envp) = array.as_mut().ok()?.split_at_mut(argv_len);
    let arguments = prefix.iter().copied().chain(arguments.iter());
    (argv.iter_mut().zip(arguments)).for_each(|(slot, text)| *slot = text.as_ptr());
    (envp.iter_mut().zip(environment.entries())).for_each(|(slot, text)| *slot = text.as_ptr());
    Some(call(name, argv.as_ptr(), envp.as_ptr()))
}
