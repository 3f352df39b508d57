//! `ipx run --netns`: creates a network namespace whose only route out is a gateway to IPX.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, bail};
use ipxcontrol::{Attachments, ControlConnection, Failure, FdKind, Reply, Request, call_with};
use ipxtap::{GatewayAddresses, bring_up_loopback, open_gateway_device};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use socket2::{Domain, Socket, Type};
use tempfile::NamedTempFile;

const DEVICE: &str = "ipx0";

/// The lowest number for the liveness descriptor, which the program inherits and which keeps its
/// gateway open. The number is above those that shells and scripts use.
const LIVENESS_FD: i32 = 901;

/// The lowest number to use if the descriptor limit is below [`LIVENESS_FD`]. Shells use 0 to 9.
const FALLBACK_LIVENESS_FD: i32 = 10;

/// An omitted argument of `mount`.
const NONE: Option<&str> = None;

/// Moves this process into a new namespace and connects that to the daemon, in preparation for
/// `exec`.
pub(super) fn enter(connection: ControlConnection, published: Vec<u16>) -> anyhow::Result<()> {
    let addresses =
        GatewayAddresses::new(*connection.ranges.first().ok_or_else(Failure::unexpected)?);
    let has_user_namespace = make_namespaces()?;
    bring_up_loopback().context("cannot bring the namespace's loopback up: run as root")?;
    let device = open_gateway_device(DEVICE, addresses)?;
    redirect_dns(addresses.name_server)?;

    // The daemon keeps the gateway open while this process runs, or while any process holds the
    // liveness descriptor.
    let (liveness, daemons_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
    let process = pidfd_open(getpid(), PidfdFlags::empty()).ok();
    let attachments = Attachments::of(FdKind::LivenessSocket, daemons_end.as_fd())
        .with(FdKind::Device, Some(device.as_fd()))
        .with(FdKind::Process, process.as_ref().map(AsFd::as_fd));
    let request = Request::Gateway { published };
    let (Reply::Gateway { has_low_ports }, _) =
        call_with(connection.socket.as_fd(), &request, attachments)?
    else {
        bail!(Failure::unexpected());
    };
    // The node lets this user bind ports under 1024, so the namespace's kernel must allow them too.
    if has_user_namespace && has_low_ports {
        let _ = fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");
    }
    // Duplicate the liveness descriptor without close-on-exec, so that the program inherits it. A
    // low descriptor limit forces a lower number.
    fcntl(&liveness, FcntlArg::F_DUPFD(LIVENESS_FD))
        .or_else(|_| fcntl(&liveness, FcntlArg::F_DUPFD(FALLBACK_LIVENESS_FD)))?;
    Ok(())
}

/// Creates the network and mount namespaces. Returns whether that needed a user namespace, in which
/// the program keeps its user and group IDs and gains no privileges.
fn make_namespaces() -> anyhow::Result<bool> {
    let kinds = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS;
    let (user, group) = (geteuid(), getegid());
    let needs_user_namespace = match unshare(kinds) {
        Err(Errno::EPERM) => true,
        result => result
            .map(|()| false)
            .context("cannot make a network namespace")?,
    };
    let make = || -> io::Result<()> {
        if needs_user_namespace {
            unshare(kinds | CloneFlags::CLONE_NEWUSER)?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
            fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
        }
        // New mounts still propagate from the outer namespace to ours, but not the other way.
        Ok(mount(
            NONE,
            "/",
            NONE,
            MsFlags::MS_REC | MsFlags::MS_SLAVE,
            NONE,
        )?)
    };
    make().context(
        "cannot make a private namespace (run as root, have root allow user namespaces, or give \
         the program a port on localhost with `ipx forward`)",
    )?;
    Ok(needs_user_namespace)
}

/// Sends the program's name look-ups to the gateway's DNS server, instead of a service outside the
/// namespace such as systemd-resolved.
fn redirect_dns(name_server: Ipv4Addr) -> anyhow::Result<()> {
    bind_mount_text("/etc/resolv.conf", &format!("nameserver {name_server}\n"))?;
    let Ok(services) = fs::read_to_string("/etc/nsswitch.conf") else {
        return Ok(());
    };
    let others = services
        .lines()
        .filter(|line| !line.trim_start().starts_with("hosts:"));
    let lines: Vec<_> = others.chain(["hosts: files dns\n"]).collect();
    bind_mount_text("/etc/nsswitch.conf", &lines.join("\n"))
}

/// Bind-mounts a temporary file that contains `text` over `path`. The mount keeps working after
/// that file is unlinked.
fn bind_mount_text(path: &str, text: &str) -> anyhow::Result<()> {
    let mut file = NamedTempFile::new().context("cannot make a temporary file (check TMPDIR)")?;
    file.write_all(text.as_bytes())?;
    // Servers must be able to read the file after dropping privileges.
    file.as_file()
        .set_permissions(Permissions::from_mode(0o644))?;
    mount(Some(file.path()), path, NONE, MsFlags::MS_BIND, NONE).with_context(|| {
        format!(
            "cannot give the program its own {path} (the host must have that file, even if empty)"
        )
    })
}
