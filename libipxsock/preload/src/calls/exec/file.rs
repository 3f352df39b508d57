//! Finds the file that a program's `exec` call will execute, as a path that `ipx run` can use too.
//! If the library cannot serve that executable, `ipx run --exec` is executed in its place, and is
//! given the path.

use std::ffi::{CStr, c_char, c_int};
use std::fmt::Write;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use arrayvec::ArrayString;
use ipxcontrol::{Descriptor, InheritedFd};
use ipxexecutable::is_executable;
use rustix::fs::{AtFlags, FileType, statat};

use crate::sys::small_string::SmallString;

/// How a call interprets the name that it is given.
#[derive(Clone, Copy)]
pub(super) enum Lookup {
    /// As a path.
    Path,
    /// As a name to search for in `PATH`, unless it has a slash.
    Search,
    /// As `execveat` does, relative to a descriptor.
    At { fd: c_int, flags: c_int },
}

/// An executable file, with a path that stays valid after `exec`.
pub(super) struct File {
    pub path: SmallString,
    /// The descriptor that `path` refers to, if `path` is in `/proc/self/fd`. It is a duplicate
    /// that stays open across `exec`, because the program's own descriptor may be close-on-exec.
    _descriptor: Option<Descriptor>,
}

impl File {
    /// Finds the file for `name`. Returns `None` if the program's call is going to fail, or if
    /// there is no memory or free descriptor for the path. `Some` does not promise success: a plain
    /// path is returned without checking that the file exists.
    ///
    /// # Safety
    /// `name` is null or a C string.
    pub unsafe fn find(name: *const c_char, lookup: Lookup) -> Option<Self> {
        // SAFETY: the caller guarantees that `name` is null or a C string.
        let name = unsafe { CStr::from_ptr(name.as_ref()?) };
        match lookup {
            Lookup::Search if !name.to_bytes().contains(&b'/') => Self::search(name),
            Lookup::Search | Lookup::Path => Self::from_parts(&[name.to_bytes()], None),
            Lookup::At { fd, flags } => Self::at(fd, name, flags),
        }
    }

    fn from_parts(parts: &[&[u8]], descriptor: Option<Descriptor>) -> Option<Self> {
        Some(Self {
            path: SmallString::concat(parts.iter().copied())?,
            _descriptor: descriptor,
        })
    }

    /// Searches `PATH` as `execvp` does.
    fn search(name: &CStr) -> Option<Self> {
        // SAFETY: `getenv` takes a C string, and returns one or null.
        let list =
            unsafe { (libc::getenv(c"PATH".as_ptr()).as_ref()).map(|it| CStr::from_ptr(it)) };
        let list = list.unwrap_or(c"/bin:/usr/bin").to_bytes();
        (list.split(|&byte| byte == b':'))
            .map(|directory| {
                if directory.is_empty() {
                    b"."
                } else {
                    directory
                }
            })
            .filter_map(|directory| Self::from_parts(&[directory, b"/", name.to_bytes()], None))
            .find(|file| is_executable(&file.path))
    }

    /// Finds the file as `execveat` does. A name that is relative to `fd` becomes a path in
    /// `/proc/self/fd`.
    fn at(fd: c_int, name: &CStr, flags: c_int) -> Option<Self> {
        let ignores_fd = fd == libc::AT_FDCWD || name.to_bytes().starts_with(b"/");
        let fd = match fd {
            _ if ignores_fd => rustix::fs::CWD,
            // SAFETY: the program has passed `fd` to this call. If it is not open, `statat` fails.
            0.. => unsafe { BorrowedFd::borrow_raw(fd) },
            _ => return None,
        };
        // `statat` takes the same flags as `execveat`, so it looks the name up in the same way, and
        // fails if `execveat` would not find the file.
        let status = statat(fd, name, AtFlags::from_bits(flags as _)?).ok()?;
        if !FileType::from_raw_mode(status.st_mode).is_file() {
            return None;
        }
        if ignores_fd {
            return Self::from_parts(&[name.to_bytes()], None);
        }
        // SAFETY: the copy is new, and has no other owner.
        let copy = unsafe { OwnedFd::from_raw_fd(InheritedFd::copy_of(fd).ok()?.fd) };
        let (copy, mut link) = (Descriptor::from(copy), ArrayString::<32>::new());
        let slash = if name.is_empty() { "" } else { "/" };
        write!(link, "/proc/self/fd/{}{slash}", copy.as_raw_fd()).ok()?;
        Self::from_parts(&[link.as_bytes(), name.to_bytes()], Some(copy))
    }
}
