//! The calls that start programs. They keep each new program under `ipx run`:
//!
//! - If its environment has lost the variables that load the library, they are put back.
//! - If the library cannot serve it, `ipx run --exec` is executed in its place. That chooses another
//!   method, and then executes the program in the same process.
//!
//! `exec` may be called after `vfork`, so only `system` and `popen` allocate.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::null;

use arrayvec::ArrayVec;
use ipxexecutable::{Executable, RUN_VARIABLE, is_executable};

use crate::process::environment::{self, PreloadEntry, name_in, value_in};
use crate::process::forks;
use crate::sys::real;
use crate::sys::result::keeping_errno;
use crate::sys::small_array::SmallArray;

/// An array of C strings that ends with a null pointer, such as `argv`.
type Strings = *const *const c_char;

type PathBuffer = ArrayVec<u8, { libc::PATH_MAX as usize }>;

unsafe extern "C" {
    static mut environ: Strings;
}

/// The file that a call executes.
#[derive(Clone, Copy)]
enum Program {
    Path(*const c_char),
    /// A name to look for in `PATH`, unless it has a slash.
    Name(*const c_char),
    /// A file that is given by a descriptor. `ipx` could not open it, so it is not inspected.
    Descriptor,
}

/// # Safety
/// `strings` is null, or an array that ends with a null pointer.
unsafe fn as_slice<'a>(strings: Strings) -> &'a [*const c_char] {
    // SAFETY: the caller's promise.
    unsafe {
        match (0..).find(|&index| strings.is_null() || (*strings.add(index)).is_null()) {
            Some(len @ 1..) => std::slice::from_raw_parts(strings, len),
            _ => &[],
        }
    }
}

/// Builds an array that ends with a null pointer. A long one is mapped, and after `vfork` and a
/// successful `exec` those pages stay in the parent.
fn to_array(
    strings: impl Iterator<Item = *const c_char> + Clone,
) -> Option<SmallArray<*const c_char, 256>> {
    let mut array = SmallArray::new(null(), strings.clone().count() + 1).ok()?;
    (array.iter_mut().zip(strings)).for_each(|(slot, string)| *slot = string);
    Some(array)
}

/// Finds the file that libc will execute.
///
/// # Safety
/// The pointer in `program` is null or a C string.
unsafe fn find(program: Program, path: &mut PathBuffer) -> Option<&CStr> {
    // SAFETY: the caller's promise, and `getenv` returns null or a C string.
    let text = |text: *const c_char| Some(unsafe { CStr::from_ptr(text.as_ref()?) });
    let name = match program {
        Program::Name(name) if !text(name)?.to_bytes().contains(&b'/') => text(name)?,
        Program::Name(path) | Program::Path(path) => return text(path),
        Program::Descriptor => return None,
    };
    // SAFETY: the name is a C string.
    let directories = text(unsafe { libc::getenv(c"PATH".as_ptr()) }).unwrap_or(c"/bin:/usr/bin");
    for directory in directories.to_bytes().split(|&byte| byte == b':') {
        path.clear();
        let directory = if directory.is_empty() {
            b"."
        } else {
            directory
        };
        let parts = [directory, b"/", name.to_bytes_with_nul()];
        if (parts.iter()).all(|part| path.try_extend_from_slice(part).is_ok())
            && CStr::from_bytes_with_nul(path).is_ok_and(is_executable)
        {
            return CStr::from_bytes_with_nul(path).ok();
        }
    }
    None
}

/// Starts a program. `c_library` makes the program's own call, with the path, arguments and
/// environment that it is given.
///
/// # Safety
/// The arguments are as `execve` requires.
unsafe fn start(
    program: Program,
    arguments: Strings,
    given: Strings,
    c_library: impl Fn(*const c_char, Strings, Strings) -> c_int,
) -> c_int {
    let file = match program {
        Program::Path(file) | Program::Name(file) => file,
        Program::Descriptor => null(),
    };
    // These calls run no fork handlers. A child of `vfork` shares its parent's memory, so its
    // `exec` is recorded there.
    forks::note_new_process();
    let (mut preload, mut path) = (PreloadEntry::new(), PathBuffer::new());
    #[cfg(target_arch = "x86")]
    let mut other_preloads = PreloadEntry::new();
    // SAFETY: the caller's promise.
    let mut start_under_ipx_run = || unsafe {
        let (saved, mut added) = environment::missing(as_slice(given), &mut preload)?;
        let handed_over = keeping_errno(|| {
            let path = find(program, &mut path)?;
            Executable::open(path)?.obstacle()?;
            (is_executable(&saved.ipx) && !as_slice(arguments).is_empty()).then_some(path)
        });
        // Otherwise the library in `ipx` would hand the program back to `ipx` again.
        if handed_over.is_some() {
            added.retain(|entry| name_in(entry) != RUN_VARIABLE.as_bytes());
            added.push(c"IPX_RUN=");
            // `ipx` is a 64-bit program, whose loader would complain of this library.
            #[cfg(target_arch = "x86")]
            {
                added.retain(|entry| name_in(entry) != b"LD_PRELOAD");
                added.extend(environment::preload_without_library(
                    as_slice(given),
                    &mut other_preloads,
                ));
            }
        } else if added.is_empty() {
            return None;
        }
        let kept = as_slice(given).iter().copied().filter(|&entry| {
            (added.iter()).all(|new| value_in(CStr::from_ptr(entry), name_in(new)).is_none())
        });
        let environment = to_array(kept.chain(added.iter().map(|entry| entry.as_ptr())))?;
        let Some(path) = handed_over else {
            return Some(c_library(file, arguments, environment.as_ptr()));
        };
        let command = [c"ipx", c"run", c"--exec", path, c"--"].map(CStr::as_ptr);
        let command = to_array(command.iter().chain(as_slice(arguments)).copied())?;
        Some(c_library(
            saved.ipx.as_ptr(),
            command.as_ptr(),
            environment.as_ptr(),
        ))
    };
    // A seccomp filter might kill the process for the system calls that inspect the file.
    (!forks::is_sandboxed())
        .then(&mut start_under_ipx_run)
        .flatten()
        .unwrap_or_else(|| c_library(file, arguments, given))
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn execve(path: *const c_char, argv: Strings, envp: Strings) -> c_int {
    // SAFETY: the program's arguments, or valid replacements for them.
    unsafe {
        start(Program::Path(path), argv, envp, |path, argv, envp| {
            real::execve(path, argv, envp)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvpe(name: *const c_char, argv: Strings, envp: Strings) -> c_int {
    // SAFETY: the program's arguments, or valid replacements for them.
    unsafe {
        start(Program::Name(name), argv, envp, |name, argv, envp| {
            real::execvpe(name, argv, envp)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execv(path: *const c_char, argv: Strings) -> c_int {
    // SAFETY: the program's arguments, and its environment.
    unsafe { execve(path, argv, environ) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvp(name: *const c_char, argv: Strings) -> c_int {
    // SAFETY: the program's arguments, and its environment.
    unsafe { execvpe(name, argv, environ) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fexecve(fd: c_int, argv: Strings, envp: Strings) -> c_int {
    // SAFETY: the program's arguments, or valid replacements for them.
    unsafe {
        start(Program::Descriptor, argv, envp, |_, argv, envp| {
            real::fexecve(fd, argv, envp)
        })
    }
}

macro_rules! spawn {
    ($($name:ident($kind:ident);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(pid: *mut c_void, file: *const c_char, actions: *const c_void, attributes: *const c_void, argv: Strings, envp: Strings) -> c_int {
            // SAFETY: the program's arguments, or valid replacements for them.
            let result = unsafe {
                start(Program::$kind(file), argv, envp, |file, argv, envp| real::$name(pid, file, actions, attributes, argv, envp))
            };
            forks::note_new_process();
            result
        }
    )*};
}

spawn! {
    posix_spawn(Path);
    posix_spawnp(Name);
}

/// `execl` and its relatives are variadic, which stable Rust cannot express. Each entry point pushes
/// the arguments that came in registers next to those on the stack, where they form an `argv`.
#[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
mod variadic {
    use super::*;

    macro_rules! variadic {
        ($($name:ident($file:ident, $argv:ident) => $call:expr;)*) => {$(
            #[unsafe(no_mangle)]
            #[unsafe(naked)]
            unsafe extern "C" fn $name() {
                unsafe extern "C" fn with_array($file: *const c_char, $argv: Strings) -> c_int {
                    // SAFETY: the program's arguments, as it gave them.
                    unsafe { $call }
                }
                // All the arguments are on the stack already. The `sub` aligns it.
                #[cfg(target_arch = "x86")]
                std::arch::naked_asm!(
                    "lea eax, [esp + 8]",
                    "sub esp, 4",
                    "push eax",
                    "push dword ptr [eax - 4]",
                    "call {}",
                    "add esp, 12",
                    "ret",
                    sym with_array,
                );
                // `r11` holds the return address while the arguments take its place.
                #[cfg(target_arch = "x86_64")]
                std::arch::naked_asm!(
                    "pop r11",
                    "push r9", "push r8", "push rcx", "push rdx", "push rsi",
                    "mov rsi, rsp",
                    "push r11",
                    "call {}",
                    "pop r11",
                    "add rsp, 40",
                    "push r11",
                    "ret",
                    sym with_array,
                );
            }
        )*};
    }

    variadic! {
        execl(path, argv) => execv(path, argv);
        execlp(name, argv) => execvp(name, argv);
        execle(path, argv) => execve(path, argv, (*argv.add(as_slice(argv).len() + 1)).cast());
    }
}

/// `system` and `popen` start a shell with the process's own environment. If that has lost our
/// variables, this wraps `command` in one that sets them for a second shell.
///
/// # Safety
/// `command` is null or a C string.
unsafe fn with_variables(command: *const c_char) -> Option<CString> {
    let quoted = |text: &CStr| {
        let parts: Vec<_> = text.to_bytes().split(|&byte| byte == b'\'').collect();
        [b" '", &parts.join(&br"'\''"[..])[..], b"'"].concat()
    };
    forks::note_new_process();
    let mut preload = PreloadEntry::new();
    // SAFETY: the caller's promise, and the process's environment.
    let (command, (_, added)) = unsafe {
        (
            CStr::from_ptr(command.as_ref()?),
            environment::missing(as_slice(environ), &mut preload)?,
        )
    };
    let added: Vec<_> = added.into_iter().flat_map(quoted).collect();
    let wrapped = [
        b"export",
        &added[..],
        b"; exec /bin/sh -c",
        &quoted(command),
    ]
    .concat();
    CString::new(wrapped).ok().filter(|_| !added.is_empty())
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn system(command: *const c_char) -> c_int {
    // SAFETY: the program's argument, or a valid replacement for it.
    unsafe {
        real::system(
            with_variables(command)
                .as_deref()
                .map_or(command, CStr::as_ptr),
        )
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn popen(command: *const c_char, mode: *const c_char) -> *mut libc::FILE {
    // SAFETY: the program's arguments, or a valid replacement for the first.
    unsafe {
        real::popen(
            with_variables(command)
                .as_deref()
                .map_or(command, CStr::as_ptr),
            mode,
        )
    }
}
