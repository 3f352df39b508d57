//! The variables that `ipx run` put in the environment. They are saved at start-up, and given back
//! to a child whose environment has lost them.

use std::ffi::{CStr, CString};
use std::os::unix::ffi::OsStrExt;

use arrayvec::ArrayVec;
use ipxcontrol::{InheritedConnection, KeeperId, Policy, location};
use ipxexecutable::{I386_LIBRARY_VARIABLE, RUN_VARIABLE};
use once_cell::race::OnceBox;

use super::{daemon, forks};
use crate::sys::small_string::SmallString;
use crate::sys::string_array::StringArray;

const PRELOAD: &[u8] = b"LD_PRELOAD";

/// Tells the library in a child process that the child has inherited a program's seccomp filter,
/// which may kill it for an unexpected system call.
const SANDBOXED: &str = "IPX_SANDBOXED";
const SANDBOXED_ENTRY: &CStr = c"IPX_SANDBOXED=1";

/// The variables to restore, besides `LD_PRELOAD`.
const SAVED_NAMES: [&str; 6] = [
    RUN_VARIABLE,
    I386_LIBRARY_VARIABLE,
    location::VARIABLE,
    InheritedConnection::VARIABLE,
    KeeperId::VARIABLE,
    Policy::VARIABLE,
];

struct Saved {
    /// The path of the `ipx` command.
    ipx: CString,
    /// The path of this library.
    library: &'static CStr,
    /// The variables, each as `NAME=VALUE`.
    entries: Vec<CString>,
}

static SAVED: OnceBox<Saved> = OnceBox::new();

/// Saves the variables, if this program runs under `ipx run`.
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

/// Records a seccomp filter that was installed before the `exec` of this program.
pub fn inherit_sandbox() {
    if daemon::variable(SANDBOXED).is_some() {
        forks::record_sandbox();
    }
}

/// The path from which this library was loaded.
fn own_path() -> Option<&'static CStr> {
    // SAFETY: all zeros is a valid `Dl_info`. The name that `dladdr` returns stays valid for as
    // long as the library, which is never unloaded.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(own_path as *const _, &mut info);
        Some(CStr::from_ptr(info.dli_fname.as_ref()?))
    }
}

impl Saved {
    /// Whether an item of `LD_PRELOAD` is this library, or another copy of it.
    fn is_library(&self, path: &[u8]) -> bool {
        const NAME: &[u8] = b"libipxsock";
        path == self.library.to_bytes() || path.windows(NAME.len()).any(|part| part == NAME)
    }
}

/// The environment that a program has given to a child, with the library's changes to it.
pub struct ChildEnvironment<'a> {
    given: StringArray<'a>,
    saved: &'static Saved,
    /// Entries that replace any of the same name in `given`.
    replacements: ArrayVec<&'static CStr, { SAVED_NAMES.len() }>,
    /// A replacement for the entry of `LD_PRELOAD`.
    preload: Option<SmallString>,
}

impl<'a> ChildEnvironment<'a> {
    /// Adds the variables that `given` lacks. Returns `None` if the child is not to run under `ipx
    /// run`: this program does not run under it, the library must be added to `LD_PRELOAD` but its
    /// file is unreadable, or the program has opted out by setting the child's `IPX_RUN` to the
    /// empty string.
    pub fn new(given: StringArray<'a>) -> Option<Self> {
        let saved = SAVED.get()?;
        if value(given, RUN_VARIABLE.as_bytes()) == Some(b"") {
            return None;
        }
        let missing = (saved.entries.iter()).filter(|entry| value(given, name(entry)).is_none());
        let mut child = Self {
            given,
            saved,
            replacements: missing.map(CString::as_c_str).collect(),
            preload: None,
        };
        if !preloads(given).any(|path| saved.is_library(path)) {
            // After `chroot` or a change of user, the child's loader may be unable to read the
            // library.
            rustix::fs::access(saved.library, rustix::fs::Access::READ_OK).ok()?;
            let others = value(given, PRELOAD).unwrap_or_default();
            let entry = [PRELOAD, b"=", saved.library.to_bytes(), b":", others];
            child.preload = Some(SmallString::concat(entry)?);
        }
        Some(child)
    }

    /// Used instead of `new` when this process has a seccomp filter, which the child will inherit.
    /// Adds the variable that [`inherit_sandbox`] reads, and restores no others. Returns `None` if
    /// the child will not load the library.
    pub fn sandboxed(given: StringArray<'a>) -> Option<Self> {
        let saved = SAVED.get()?;
        (preloads(given).any(|path| saved.is_library(path))).then(|| Self {
            given,
            saved,
            replacements: [SANDBOXED_ENTRY].into_iter().collect(),
            preload: None,
        })
    }

    /// The path of the `ipx` command.
    pub fn ipx(&self) -> &'static CStr {
        &self.saved.ipx
    }

    /// Makes this the environment for `ipx run --exec`, the command that is executed in place of a
    /// program that the library cannot serve. That command must run without the library. If the
    /// library were loaded there, it would intercept the `exec` of the program, and start `ipx run
    /// --exec` again. The library may also be built for a different architecture from `ipx`.
    pub fn remove_library(&mut self) -> Option<()> {
        let others = preloads(self.given).filter(|path| !self.saved.is_library(path));
        let list = others.flat_map(|path| [path, b":"]);
        self.preload = Some(SmallString::concat(
            [PRELOAD, b"="].into_iter().chain(list),
        )?);
        // An empty `IPX_RUN` is the opt-out that `new` checks for.
        (self.replacements).retain(|entry| name(entry) != RUN_VARIABLE.as_bytes());
        self.replacements.try_push(c"IPX_RUN=").ok()
    }

    /// The entries that we have added or changed.
    pub fn changes(&self) -> impl Iterator<Item = &CStr> + Clone {
        (self.replacements.iter().copied()).chain(self.preload.as_deref())
    }

    /// All the entries.
    pub fn entries(&self) -> impl Iterator<Item = &CStr> + Clone {
        let is_kept = |old: &&CStr| self.changes().all(|new| name(new) != name(old));
        self.given.iter().filter(is_kept).chain(self.changes())
    }
}

/// The name of the variable that `entry` sets.
fn name(entry: &CStr) -> &[u8] {
    let mut parts = entry.to_bytes().split(|&byte| byte == b'=');
    parts.next().unwrap_or_default()
}

fn value<'a>(environment: StringArray<'a>, name: &[u8]) -> Option<&'a [u8]> {
    (environment.iter()).find_map(|entry| entry.to_bytes().strip_prefix(name)?.strip_prefix(b"="))
}

/// The items of `LD_PRELOAD`, which the dynamic loader separates at both spaces and colons.
fn preloads(environment: StringArray<'_>) -> impl Iterator<Item = &[u8]> + Clone {
    let list = value(environment, PRELOAD).unwrap_or_default();
    (list.split(|byte| b" :".contains(byte))).filter(|path| !path.is_empty())
}
