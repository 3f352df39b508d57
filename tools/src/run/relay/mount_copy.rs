//! Makes a FUSE mount visible to the program that serves it. The [relay](super) has made that mount
//! on the host, outside the program's mount namespace.
//!
//! FUSE programs check that their mount has appeared. The kernel propagates the mount into their
//! mount namespace only if its parent mount is shared. systemd makes every mount shared, but on
//! other hosts the mount must be copied.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::mount::{MoveMountFlags, OpenTreeFlags, UnmountFlags, move_mount, open_tree, unmount};

/// A copy of one of the host's mounts, in the program's mount namespace.
pub(super) struct MountCopy {
    path: PathBuf,
    /// The device number of the file system, as `MAJOR:MINOR`.
    device: String,
    host_mount_table: File,
}

impl MountCopy {
    /// Copies the mount at `path`, unless it has propagated. `mounts` and `user` are the program's
    /// mount and user namespaces, and this moves the calling process into them.
    pub fn make(path: PathBuf, mounts: OwnedFd, user: OwnedFd) -> anyhow::Result<Option<Self>> {
        // `statx` always returns the device number. Request no other field, or the kernel would ask
        // the FUSE program, which is not serving yet.
        let device = || {
            let file = statx(CWD, &path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
            anyhow::Ok(format!("{}:{}", file.stx_dev_major, file.stx_dev_minor))
        };
        let (on_host, host_mount_table) = (device()?, File::open("/proc/self/mountinfo")?);
        // This fails if the program has no user namespace of its own, and then there is no need to
        // enter one.
        let _ = setns(user, CloneFlags::CLONE_NEWUSER);
        // A mount can be copied only in a mount namespace in which we have privileges. Once we are
        // in the program's own user namespace, we have none in the host's mount namespace. So make
        // a temporary duplicate of that mount namespace, and take the copy from the duplicate.
        unshare(CloneFlags::CLONE_NEWNS)?;
        let copy = open_tree(CWD, &path, OpenTreeFlags::OPEN_TREE_CLONE)?;
        setns(mounts, CloneFlags::CLONE_NEWNS)?;
        // We are now in the program's namespace. The same device here means that the mount has
        // propagated.
        if device()? == on_host {
            return Ok(None);
        }
        move_mount(
            copy,
            "",
            CWD,
            &path,
            MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH,
        )?;
        Ok(Some(Self {
            path,
            device: on_host,
            host_mount_table,
        }))
    }

    /// Waits until the host's mount has been unmounted, and then unmounts the copy. The kernel
    /// tells the program that its file system is unmounted only when no mount of it is left.
    pub fn remove_with_original(mut self) -> anyhow::Result<()> {
        loop {
            let mut table = Vec::new();
            self.host_mount_table.rewind()?;
            self.host_mount_table.read_to_end(&mut table)?;
            // The third field of a line in `mountinfo` is the device number.
            let is_original = |line: &str| line.split(' ').nth(2) == Some(&self.device);
            if !String::from_utf8_lossy(&table).lines().any(is_original) {
                return Ok(unmount(&self.path, UnmountFlags::DETACH)?);
            }
            // `mountinfo` reports `POLLPRI` when the mount table changes.
            poll(
                &mut [PollFd::new(&self.host_mount_table, PollFlags::PRI)],
                None,
            )?;
        }
    }
}
