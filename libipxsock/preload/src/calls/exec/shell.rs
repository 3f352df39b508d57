//! `system` and `popen`. libc starts their shell with the process's own environment, by an internal
//! call that the library cannot replace. If the program has removed the variables of `ipx run` from
//! that environment, the library therefore cannot add them to the call. It rewrites the shell
//! command instead.

use std::ffi::{CStr, CString, c_char, c_int};

use crate::process::environment::ChildEnvironment;
use crate::process::forks;
use crate::sys::real;
use crate::sys::string_array::StringArray;

/// If the process's environment has lost the variables of `ipx run`, returns a command that sets
/// them and then runs `command` in a second shell, which therefore loads the library. In any case,
/// records that a new process is about to inherit descriptors.
///
/// # Safety
/// `command` is null or a C string.
unsafe fn with_variables(command: *const c_char) -> Option<CString> {
    forks::record_new_process();
    // A seccomp filter might kill the second shell when the library, loaded into it, makes its
    // system calls.
    if forks::is_sandboxed() {
        return None;
    }
    // SAFETY: the caller guarantees that `command` is null or a C string, and `environ` is a valid
    // array.
    let (command, environment) = unsafe {
        let environment = StringArray::new(StringArray::environ());
        (CStr::from_ptr(command.as_ref()?), environment)
    };
    let environment = ChildEnvironment::new(environment)?;
    let variables = Vec::from_iter(environment.changes().flat_map(shell_word));
    if variables.is_empty() {
        return None;
    }
    let command = shell_word(command);
    CString::new([b"export", &variables[..], b"; exec /bin/sh -c", &command].concat()).ok()
}

/// A space, followed by `text` in single quotes.
fn shell_word(text: &CStr) -> Vec<u8> {
    let parts = Vec::from_iter(text.to_bytes().split(|&byte| byte == b'\''));
    [b" '", &parts.join(&br"'\''"[..])[..], b"'"].concat()
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn system(command: *const c_char) -> c_int {
    // SAFETY: this is the program's own argument, or a valid replacement for it.
    unsafe {
        let wrapped = with_variables(command);
        real::system(wrapped.as_deref().map_or(command, CStr::as_ptr))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn popen(command: *const c_char, mode: *const c_char) -> *mut libc::FILE {
    // SAFETY: these are the program's own arguments, or a valid replacement for the first.
    unsafe {
        let wrapped = with_variables(command);
        real::popen(wrapped.as_deref().map_or(command, CStr::as_ptr), mode)
    }
}
