//! Bind-mounts edited copies over files of the host, in this process's mount namespace.
//!
//! When a file is replaced or deleted, Linux removes the mounts on it in every namespace. That
//! happens to `/etc/resolv.conf` whenever the host joins another network. So a small process,
//! `ipx-remount`, stays in the namespace and mounts a new copy.

use std::fs::{self, File, Permissions};
use std::io::{self, PipeReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;

use anyhow::Context;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, unmount};
use tempfile::TempDir;

/// The delay before another attempt to mount. The host's new file may not exist yet.
const RETRY: Duration = Duration::from_secs(1);

/// Makes the text of the copy from the text of the host's file.
type Edit<'a> = &'a dyn Fn(&str) -> String;

pub(super) struct PrivateFile<'a> {
    path: &'static str,
    edit: Edit<'a>,
    /// The device and inode numbers of the mounted copy.
    id: (u64, u64),
}

fn id_of(path: &str) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|file| (file.dev(), file.ino()))
}

impl<'a> PrivateFile<'a> {
    /// Mounts an edited copy of `path` over it.
    pub fn mount(path: &'static str, edit: Edit<'a>) -> anyhow::Result<Self> {
        let original = fs::read(path).unwrap_or_default();
        let text = edit(&String::from_utf8_lossy(&original));

        // The copy is on its own tmpfs, which is detached afterwards, so nothing is left in the
        // temporary directory. Unlinking the copy instead would not work: a nested `ipx run` must
        // mount over it, and Linux refuses to mount over an unlinked file.
        let directory =
            TempDir::new().context("cannot make a temporary directory (check TMPDIR)")?;
        let copy = directory.path().join("copy");
        let mount_copy = || -> io::Result<()> {
            mount("ipx", directory.path(), "tmpfs", MountFlags::empty(), None)?;
            let mounted = fs::write(&copy, text)
                // Servers must be able to read the file after dropping privileges.
                .and_then(|()| fs::set_permissions(&copy, Permissions::from_mode(0o644)))
                .and_then(|()| Ok(mount_bind(&copy, path)?));
            unmount(directory.path(), UnmountFlags::DETACH)?;
            mounted
        };
        mount_copy().with_context(|| {
            format!("cannot give the program its own {path} (the host must have that file, even if empty)")
        })?;
        let id = id_of(path)?;
        Ok(Self { path, edit, id })
    }

    /// Mounts a new copy if the old one is gone.
    fn restore(&mut self) -> anyhow::Result<()> {
        if id_of(self.path)? != self.id {
            *self = Self::mount(self.path, self.edit)?;
        }
        Ok(())
    }
}

/// Starts the process that keeps `files` mounted, until the pipe `relay_exit` reaches end-of-file.
/// That happens when `ipx-relay`, the program's helper outside the namespace, exits.
pub(super) fn keep_mounted(mut files: Vec<PrivateFile>, relay_exit: PipeReader) -> io::Result<()> {
    ipxtap::run_detached(c"ipx-remount", Some(relay_exit.as_raw_fd()), || {
        // This file reports `POLLPRI` after each change of the namespace's mounts.
        let mount_table = File::open("/proc/self/mountinfo")?;
        loop {
            let failures = files.iter_mut().filter_map(|file| file.restore().err());
            let mut watched = vec![PollFd::new(&relay_exit, PollFlags::IN)];
            // A failed attempt itself changes the table, so after a failure, wait for `RETRY`
            // instead of for a change.
            let timeout = if failures.count() == 0 {
                watched.push(PollFd::new(&mount_table, PollFlags::PRI));
                None
            } else {
                Timespec::try_from(RETRY).ok()
            };
            retry_on_intr(|| poll(&mut watched, timeout.as_ref()))?;
            if !watched[0].revents().is_empty() {
                return Ok(());
            }
        }
    })
}
