//! What `ipx run` knows about a program before it executes it.

use std::ffi::{CString, OsStr};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use ipxexecutable::{Executable, UnservableReason};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{getgid, getuid};

pub(super) struct Program {
    /// The file that the kernel will load: a script's interpreter, or the program itself.
    path: PathBuf,
    /// `None` if the file cannot be found or read. `exec` then reports the error, unless the file
    /// is executable without being readable.
    executable: Option<Executable>,
    /// Why the preload library cannot serve the program, or `None` if it can.
    pub unservable_reason: Option<UnservableReason>,
}

impl Program {
    pub fn find(name: &OsStr) -> Self {
        let path = which::which(name).unwrap_or_else(|_| name.into());
        let executable = (CString::new(path.as_os_str().as_bytes()).ok())
            .and_then(|path| Executable::open(&path));
        let interpreter = executable.as_ref().and_then(Executable::interpreter);
        Self {
            path: interpreter.map_or(path, |path| OsStr::from_bytes(path.to_bytes()).into()),
            unservable_reason: executable.as_ref().and_then(Executable::unservable_reason),
            executable,
        }
    }

    /// Advice for a program that is for another architecture, and seems to need `AF_IPX` sockets.
    /// Linux no longer has them, so only a preload library that is built for the program's
    /// architecture can provide them.
    pub fn af_ipx_advice(&self) -> Option<&'static str> {
        self.executable.as_ref().filter(|it| it.may_use_af_ipx())?;
        match self.unservable_reason? {
            UnservableReason::I386 => Some(
                "it has no AF_IPX without the library for i386: build that as the manual's \
                 install.md says, and set IPX_LIBRARY_I386 to it",
            ),
            UnservableReason::Architecture { .. } => Some(
                "it has no AF_IPX without a library for that architecture: build ipx for it too, \
                 and run the program with that ipx",
            ),
            _ => None,
        }
    }

    pub fn has_musl_resolver(&self) -> bool {
        (self.executable.as_ref()).is_some_and(Executable::has_musl_resolver)
    }

    pub fn uses_libfuse(&self) -> bool {
        self.executable
            .as_ref()
            .is_some_and(Executable::uses_libfuse)
    }

    /// Fails for a program that gains privileges at `exec`. The dynamic loader ignores `LD_PRELOAD`
    /// for such a program. Giving the program its own gateway would not work either: that puts an
    /// ordinary user's program in a user namespace, which silently withholds the privileges.
    pub fn check_privileges(&self) -> anyhow::Result<()> {
        ensure!(
            gains_privileges(&self.path) != Some(true),
            "{} is set-user-ID, set-group-ID or has capabilities, so it would use IP instead of \
             IPX: get those rights first, as in `sudo ipx run -- COMMAND`",
            self.path.display()
        );
        Ok(())
    }
}

/// A clause that names the program and says what kind it is.
impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.unservable_reason {
            None => "is an ordinary program",
            Some(UnservableReason::Static) => "is statically linked",
            Some(UnservableReason::Go) => "is a Go program",
            Some(UnservableReason::OtherLibc) => "uses another C library than glibc",
            Some(UnservableReason::IoUring) => "uses io_uring",
            Some(UnservableReason::Architecture { .. }) => "is for another architecture",
        };
        write!(f, "{} {kind}", self.path.display())
    }
}

/// Whether `exec` of `path` would change our user, group or capabilities. Returns `None` if the
/// file cannot be examined.
fn gains_privileges(path: &Path) -> Option<bool> {
    let file = path.metadata().ok()?;
    // 0o4000 is set-user-ID. Set-group-ID, 0o2000, takes effect only with group execute, 0o10.
    let is_set_id = (file.mode() & 0o4000 != 0 && file.uid() != getuid().as_raw())
        || (file.mode() & 0o2010 == 0o2010 && file.gid() != getgid().as_raw());
    let has_capabilities =
        !getuid().is_root() && matches!(xattr::get_deref(path, "security.capability"), Ok(Some(_)));
    let is_honoured = !statvfs(path).ok()?.flags().contains(FsFlags::ST_NOSUID);
    Some((is_set_id || has_capabilities) && is_honoured)
}
