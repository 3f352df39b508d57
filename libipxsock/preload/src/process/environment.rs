//! The variables that `ipx run` put in the environment. They are saved at start-up, and given back
//! to a child whose environment has lost them.

use std::ffi::{CStr, CString, c_char};
use std::os::unix::ffi::OsStrExt;

use arrayvec::ArrayVec;
use ipxcontrol::{InheritedConnection, KeeperId, Policy, location};
use ipxexecutable::{I386_LIBRARY_VARIABLE, RUN_VARIABLE};
use once_cell::race::OnceBox;

use super::daemon;

const PRELOAD: &str = "LD_PRELOAD";

const SAVED_NAMES: [&str; 6] = [
    RUN_VARIABLE,
    I386_LIBRARY_VARIABLE,
    location::VARIABLE,
    InheritedConnection::VARIABLE,
    KeeperId::VARIABLE,
    Policy::VARIABLE,
];

/// Space for a new `LD_PRELOAD` entry.
pub type PreloadEntry = ArrayVec<u8, 2048>;

/// Entries of the form `NAME=VALUE`, which replace any of the same name.
pub type Entries<'a> = ArrayVec<&'a CStr, { SAVED_NAMES.len() + 1 }>;

pub struct Saved {
    /// The path of the `ipx` command.
    pub ipx: CString,
    /// The path of this library.
    library: &'static CStr,
    entries: Vec<CString>,
}

static SAVED: OnceBox<Saved> = OnceBox::new();

pub fn start() {
    let save = || {
        let value = |name| Some(daemon::variable(name)?.as_os_str().as_bytes().to_vec());
        let entry =
            |name: &'static str| CString::new([name.as_bytes(), b"=", &value(name)?].concat()).ok();
        Some(Saved {
            ipx: CString::new(value(RUN_VARIABLE)?).ok()?,
            library: own_path()?,
            entries: SAVED_NAMES.into_iter().filter_map(entry).collect(),
        })
    };
    if let Some(saved) = save() {
        let _ = SAVED.set(Box::new(saved));
    }
}

fn own_path() -> Option<&'static CStr> {
    // SAFETY: all zeros is a valid `Dl_info`. The name that `dladdr` gives lasts as long as the
    // library, which is never unloaded.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(own_path as *const _, &mut info);
        Some(CStr::from_ptr(info.dli_fname.as_ref()?))
    }
}

/// The value of the variable `name`, if `entry` sets it.
pub fn value_in<'a>(entry: &'a CStr, name: &[u8]) -> Option<&'a [u8]> {
    entry.to_bytes().strip_prefix(name)?.strip_prefix(b"=")
}

/// The name of the variable that `entry` sets.
pub fn name_in(entry: &CStr) -> &[u8] {
    let mut parts = entry.to_bytes().split(|&byte| byte == b'=');
    parts.next().unwrap_or_default()
}

/// The entry for `LD_PRELOAD` in `environment`, without any copy of this library.
///
/// # Safety
/// Each pointer in `environment` is a C string.
#[cfg(target_arch = "x86")]
pub unsafe fn preload_without_library<'a>(
    environment: &[*const c_char],
    entry: &'a mut PreloadEntry,
) -> Option<&'a CStr> {
    // SAFETY: the caller's promise.
    let value = |&entry| value_in(unsafe { CStr::from_ptr(entry) }, PRELOAD.as_bytes());
    let all = environment.iter().find_map(value).unwrap_or_default();
    let own = SAVED.get()?.library.to_bytes();
    entry.try_extend_from_slice(b"LD_PRELOAD=").ok()?;
    for other in all
        .split(|byte| b" :".contains(byte))
        .filter(|&it| it != own)
    {
        entry.try_extend_from_slice(other).ok()?;
        entry.try_push(b':').ok()?;
    }
    entry.try_push(0).ok()?;
    CStr::from_bytes_with_nul(entry).ok()
}

/// What was saved, and the entries that a child's `environment` lacks. Returns `None` if the child
/// is not to run under `ipx run`.
///
/// # Safety
/// Each pointer in `environment` is a C string.
pub unsafe fn missing<'a>(
    environment: &[*const c_char],
    preload: &'a mut PreloadEntry,
) -> Option<(&'static Saved, Entries<'a>)> {
    let saved = SAVED.get()?;
    let value = |name: &[u8]| {
        // SAFETY: the caller's promise.
        (environment.iter()).find_map(|&entry| value_in(unsafe { CStr::from_ptr(entry) }, name))
    };
    if value(RUN_VARIABLE.as_bytes()) == Some(b"") {
        return None;
    }
    let lacking = (saved.entries.iter()).filter(|entry| value(name_in(entry)).is_none());
    let mut entries: Entries = lacking.map(CString::as_c_str).collect();

    let (library, others) = (saved.library, value(PRELOAD.as_bytes()).unwrap_or_default());
    let has = |part: &[u8]| others.windows(part.len()).any(|window| window == part);
    if !has(b"libipxsock") && !has(library.to_bytes()) {
        // After `chroot` or a change of user, the child's loader may be unable to read the library.
        rustix::fs::access(library, rustix::fs::Access::READ_OK).ok()?;
        for part in [
            PRELOAD.as_bytes(),
            b"=",
            library.to_bytes(),
            b":",
            others,
            b"\0",
        ] {
            preload.try_extend_from_slice(part).ok()?;
        }
        entries.push(CStr::from_bytes_with_nul(preload).ok()?);
    }
    Some((saved, entries))
}
