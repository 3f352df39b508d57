//! Makes a program's FUSE mounts on the host, where other programs can see them.
//!
//! A FUSE program mounts by running `fusermount`, which passes it the open `/dev/fuse`. In the
//! program's mount namespace, the mount would be private, and in a user namespace `fusermount` would
//! not get its privileges. So `ipx` takes its place there:
//!
//! 1. [`intercept`] bind-mounts `ipx` over `fusermount`.
//! 2. When the program runs that, [`ask_relay`] sends the arguments and descriptors to the relay.
//! 3. The relay's [`Server`] starts a worker, whose [`work`] runs the real `fusermount`.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Seek, stderr, stdin, stdout};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode};

use anyhow::{Context, bail, ensure};
use ipxcontrol::{Descriptor, passing};
use ipxexecutable::RUN_VARIABLE;
use nix::sched::{CloneFlags, setns, unshare};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::mount::{
    MoveMountFlags, OpenTreeFlags, UnmountFlags, mount_bind, move_mount, open_tree, unmount,
};
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;

const NAMES: [&str; 2] = ["fusermount", "fusermount3"];

/// The `argv[0]` of a worker.
const WORKER: &str = "ipx-fusermount";

/// The variable that names the socket on which `fusermount` passes `/dev/fuse`.
const SOCKET_VARIABLE: &str = "_FUSE_COMMFD";

/// The most workers of one relay. A worker may last as long as its mount.
const MAX_WORKERS: usize = 64;

fn find(name: &str) -> Option<PathBuf> {
    which::which_in(name, Some("/usr/local/bin:/usr/bin:/bin"), "/").ok()
}

/// The abstract address of the relay that serves this process's mount namespace.
fn relay_address() -> std::io::Result<SocketAddr> {
    let namespace = fs::metadata("/proc/self/ns/mnt")?.ino();
    SocketAddr::from_abstract_name(format!("{WORKER}-{namespace}"))
}

/// Replaces `fusermount` in this process's mount namespace. Returns the listener for the relay.
pub(super) fn intercept() -> anyhow::Result<UnixListener> {
    let programs = NAMES.map(|name| find(name)?.canonicalize().ok());
    for program in programs.into_iter().flatten() {
        mount_bind(env::current_exe()?, &program)
            .with_context(|| format!("cannot replace {}", program.display()))?;
    }
    Ok(UnixListener::bind_addr(&relay_address()?)?)
}

/// If `ipx` was started as `fusermount` or as a worker, does that job and returns the exit status.
pub fn run_if_invoked() -> Option<ExitCode> {
    let invoked = PathBuf::from(env::args_os().next()?);
    let result = match invoked.file_name()?.to_str()? {
        WORKER => work().map(|()| 0),
        name if NAMES.contains(&name) => ask_relay(name),
        _ => return None,
    };
    let status = result.inspect_err(|error| eprintln!("ipx: {error:#}"));
    Some(status.map_or(ExitCode::FAILURE, ExitCode::from))
}

/// Whether the process at the other end of `socket` runs as our user. Anyone in the network
/// namespace can connect to an abstract address.
fn is_own_user(socket: &UnixStream) -> bool {
    socket_peercred(socket).is_ok_and(|peer| peer.uid == geteuid())
}

/// Has the relay run `name` with our arguments, and returns its exit status.
fn ask_relay(name: &str) -> anyhow::Result<u8> {
    let cannot = "cannot run fusermount outside the program's namespace";
    let mut relay = UnixStream::connect_addr(&relay_address()?).context(cannot)?;
    ensure!(
        is_own_user(&relay),
        "{cannot}: only the user of `ipx run` may"
    );

    let mut words = vec![name.into(), env::current_dir()?.into_os_string()];
    words.extend(env::args_os().skip(1));
    let [mounts, user] = ["mnt", "user"].map(|kind| File::open(format!("/proc/self/ns/{kind}")));
    let (mounts, user) = (mounts?, user?);
    let socket = match env::var(SOCKET_VARIABLE)
        .ok()
        .and_then(|fd| fd.parse().ok())
    {
        Some(number) => Descriptor::duplicate_of(number)?,
        None => OwnedFd::from(File::open("/dev/null")?).into(),
    };
    let (out, errors) = (stdout(), stderr());
    let descriptors = [
        socket.as_fd(),
        out.as_fd(),
        errors.as_fd(),
        mounts.as_fd(),
        user.as_fd(),
    ];
    passing::send(
        relay.as_fd(),
        words.join("\0".as_ref()).as_bytes(),
        &descriptors,
    )?;
    let mut status = [0];
    relay.read_exact(&mut status).context(cannot)?;
    Ok(status[0])
}

/// The relay's listener and its workers.
pub(super) struct Server {
    listener: UnixListener,
    workers: Vec<Child>,
}

impl Server {
    pub fn new(listener: UnixListener) -> Self {
        let workers = Vec::new();
        Self { listener, workers }
    }

    /// Accepts one request, and starts a worker with the connection as its standard input.
    pub fn accept(&mut self) {
        self.workers
            .retain_mut(|worker| matches!(worker.try_wait(), Ok(None)));
        if let Ok((client, _)) = self.listener.accept()
            && is_own_user(&client)
            && self.workers.len() < MAX_WORKERS
        {
            let mut worker = Command::new("/proc/self/exe");
            worker.arg0(WORKER).env_clear().env(RUN_VARIABLE, "");
            self.workers
                .extend(worker.stdin(OwnedFd::from(client)).spawn());
        }
    }
}

impl AsFd for Server {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

/// Serves one request, in the host's namespaces.
fn work() -> anyhow::Result<()> {
    let (client, mut request) = (stdin(), vec![0; 16 << 10]);
    let (len, descriptors) = super::message::receive(client.as_fd(), &mut request)?;
    let words = Vec::from_iter(
        request[..len]
            .split(|&byte| byte == 0)
            .map(OsStr::from_bytes),
    );
    let (Ok([socket, out, errors, mounts, user]), [name, directory, arguments @ ..]) =
        (<[OwnedFd; 5]>::try_from(descriptors), &words[..])
    else {
        bail!("the request is malformed");
    };
    let name = NAMES.into_iter().find(|known| name == known);
    // Resolve the path first: once it is mounted on, that would wait for the program.
    let mount_point =
        mount_point(arguments).and_then(|path| Path::new(directory).join(path).canonicalize().ok());
    let status = Command::new(name.and_then(find).context("there is no such fusermount")?)
        .args(arguments)
        .current_dir(directory)
        .env(SOCKET_VARIABLE, "0")
        .stdin(socket)
        .stdout(out)
        .stderr(errors)
        .status()?;

    let mounted = mount_point.filter(|_| status.success());
    let copy = mounted.and_then(|path| MountCopy::make(path, mounts, user).ok().flatten());
    passing::send(client.as_fd(), &[status.code().unwrap_or(1) as u8], &[])?;
    copy.map_or(Ok(()), MountCopy::remove_with_original)
}

/// The directory in the `arguments` of `fusermount`, unless they unmount it.
fn mount_point<'a>(arguments: &[&'a OsStr]) -> Option<&'a OsStr> {
    let mut arguments = arguments.iter().copied();
    let mut directory = None;
    while let Some(argument) = arguments.next() {
        match argument.as_bytes() {
            b"--" => return arguments.next(),
            b"-o" => _ = arguments.next(),
            b"--unmount" | [b'-', b'u', ..] | [b'-', b'q' | b'z', b'u', ..] => return None,
            [b'-', ..] => {}
            _ => directory = Some(argument),
        }
    }
    directory
}

/// A copy of a host's mount in the program's mount namespace. FUSE programs look for their own
/// mount, but the kernel propagates only those under a shared mount, as systemd makes them all.
struct MountCopy {
    path: PathBuf,
    /// The device number of the file system, as `MAJOR:MINOR`.
    device: String,
    host_mount_table: File,
}

impl MountCopy {
    /// Copies the mount at `path`, unless it has propagated. This moves the process into the
    /// program's namespaces.
    fn make(path: PathBuf, mounts: OwnedFd, user: OwnedFd) -> anyhow::Result<Option<Self>> {
        // With no fields requested, FUSE does not ask the program, which is not serving yet.
        let device = || {
            let file = statx(CWD, &path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
            anyhow::Ok(format!("{}:{}", file.stx_dev_major, file.stx_dev_minor))
        };
        let (on_host, host_mount_table) = (device()?, File::open("/proc/self/mountinfo")?);
        // This fails if the program has no user namespace of its own, and then none is needed.
        let _ = setns(user, CloneFlags::CLONE_NEWUSER);
        // A mount can be copied only in a mount namespace in which we have privileges.
        unshare(CloneFlags::CLONE_NEWNS)?;
        let copy = open_tree(CWD, &path, OpenTreeFlags::OPEN_TREE_CLONE)?;
        setns(mounts, CloneFlags::CLONE_NEWNS)?;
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

    /// Waits until the host's mount is gone, and unmounts the copy. Only then does the program see
    /// its file system end.
    fn remove_with_original(mut self) -> anyhow::Result<()> {
        loop {
            let mut table = Vec::new();
            self.host_mount_table.rewind()?;
            self.host_mount_table.read_to_end(&mut table)?;
            let is_original = |line: &str| line.split(' ').nth(2) == Some(&self.device);
            if !String::from_utf8_lossy(&table).lines().any(is_original) {
                return Ok(unmount(&self.path, UnmountFlags::DETACH)?);
            }
            poll(
                &mut [PollFd::new(&self.host_mount_table, PollFlags::PRI)],
                None,
            )?;
        }
    }
}
