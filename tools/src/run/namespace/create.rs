//! Creates namespaces, and explains the cause if the system forbids that.

use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;

use anyhow::{Context, bail};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};
use rustix::thread::{CapabilitySet, capabilities};

/// The sysctls that can forbid user namespaces. Each entry has the path under `/proc/sys`, the
/// value that forbids them, and the error message with its remedy.
const RESTRICTIONS: [(&str, &str, &str); 3] = [
    (
        "user/max_user_namespaces",
        "0",
        "user namespaces are turned off: have root run `sysctl user.max_user_namespaces=10000`",
    ),
    (
        "kernel/unprivileged_userns_clone",
        "0",
        "user namespaces are only for root: have root run `sysctl kernel.unprivileged_userns_clone=1`",
    ),
    (
        "kernel/apparmor_restrict_unprivileged_userns",
        "1",
        "AppArmor forbids user namespaces (kernel.apparmor_restrict_unprivileged_userns): have root \
         run `ln -s /usr/share/ipxtap/apparmor/ipx /etc/apparmor.d/; apparmor_parser -r \
         /etc/apparmor.d/ipx`",
    ),
];

/// Whether this process lacks the capabilities to set up mount and network namespaces. In a new
/// user namespace it has them.
fn needs_user_namespace() -> bool {
    let needed = CapabilitySet::SYS_ADMIN | CapabilitySet::NET_ADMIN;
    !capabilities(None).is_ok_and(|own| own.effective.contains(needed))
}

/// If [`enter`] will need a user namespace, checks that it is allowed one, by creating a user and a
/// mount namespace in another process. Trying in this process would not work: AppArmor lets a
/// process create a user namespace and refuses only the later steps, and a process cannot leave the
/// namespace again.
pub(super) fn check() -> anyhow::Result<()> {
    if !needs_user_namespace() {
        return Ok(());
    }
    let ((mut reader, mut writer), mut error) = (io::pipe()?, String::new());
    ipxtap::run_detached(c"ipx-check", Some(writer.as_raw_fd()), move || {
        create(CloneFlags::CLONE_NEWUSER).or_else(|error| write!(writer, "{error}"))
    })?;
    // The other process writes to the pipe only if it fails.
    if reader.read_to_string(&mut error)? == 0 {
        return Ok(());
    }
    for (setting, forbidding, cause) in RESTRICTIONS {
        let value = fs::read_to_string(format!("/proc/sys/{setting}")).unwrap_or_default();
        if value.trim() == forbidding {
            bail!("{cause}, or run as root");
        }
    }
    bail!(
        "cannot make a user namespace ({error}), which a container, a chroot or a seccomp filter \
         may forbid: run as root, start the daemon with --gateway, or use `ipx forward`"
    )
}

/// Moves this process into a new mount namespace, and into new namespaces of the `other` kinds.
/// Returns whether that needed a user namespace, in which the program keeps its user and group IDs
/// and gains no privileges: unless it runs as root, `exec` drops the capabilities that this process
/// has there.
pub(super) fn enter(mut other: CloneFlags) -> anyhow::Result<bool> {
    other.set(CloneFlags::CLONE_NEWUSER, needs_user_namespace());
    create(other).context("cannot make a private namespace")?;
    Ok(other.contains(CloneFlags::CLONE_NEWUSER))
}

fn create(other: CloneFlags) -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWNS | other)?;
    if other.contains(CloneFlags::CLONE_NEWUSER) {
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    // New mounts still propagate from the outer namespace to ours, but not the other way.
    let (none, flags) = (None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE);
    Ok(mount(none, "/", none, flags, none)?)
}
