//! Makes a program's FUSE mounts on the host, where other programs can see them.
//!
//! A FUSE program mounts by running `fusermount`, which passes an open `/dev/fuse` back to the
//! program. In the program's mount namespace, the mount would be hidden from the host, and in a
//! user namespace `fusermount` would not get its set-user-ID privileges. So the [relay](super),
//! which stays in the host's namespaces, runs `fusermount` for the program:
//!
//! 1. [`intercept`] bind-mounts `ipx` over `fusermount`, in the program's mount namespace.
//! 2. When the program runs `fusermount`, [`ask_relay`] sends the arguments and descriptors to the
//!    relay.
//! 3. The relay's [`Server`] starts a worker process, whose [`work`] runs the real `fusermount`.
//!
//! The relay listens at an abstract Unix socket address, which every process of the program's
//! network namespace can reach. If that is the host's network namespace, those processes include
//! sandboxes and containers with our user ID, which must not be able to mount on the host. So a
//! request must carry a descriptor of the program's mount namespace, which those sandboxes and
//! containers cannot open.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, stderr, stdin, stdout};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode};

use anyhow::{Context, bail, ensure};
use ipxcontrol::{Descriptor, FileId, passing};
use ipxexecutable::RUN_VARIABLE;
use rustix::mount::mount_bind;
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;

use super::mount_copy::MountCopy;

const NAMES: [&str; 2] = ["fusermount", "fusermount3"];

/// The `argv[0]` of a worker.
const WORKER: &str = "ipx-fusermount";

/// The environment variable that holds the descriptor number of the socket on which `fusermount`
/// passes `/dev/fuse`.
const SOCKET_VARIABLE: &str = "_FUSE_COMMFD";

/// The most workers of one relay. A worker may last as long as its mount.
const MAX_WORKERS: usize = 64;

fn find(name: &str) -> Option<PathBuf> {
    which::which_in(name, Some("/usr/local/bin:/usr/bin:/bin"), "/").ok()
}

fn own_namespace(kind: &str) -> std::io::Result<File> {
    File::open(format!("/proc/self/ns/{kind}"))
}

/// The abstract address of the relay that serves a mount namespace.
fn relay_address(namespace: impl AsFd) -> std::io::Result<SocketAddr> {
    let FileId { device, inode } = FileId::of(namespace.as_fd())?;
    SocketAddr::from_abstract_name(format!("{WORKER}-{device}-{inode}"))
}

/// Replaces `fusermount` in this process's mount namespace. Returns the listener for the relay, or
/// `None` if the host has no `fusermount`.
pub(super) fn intercept() -> anyhow::Result<Option<UnixListener>> {
    let programs = NAMES
        .into_iter()
        .filter_map(|name| find(name)?.canonicalize().ok());
    let programs = BTreeSet::from_iter(programs);
    if programs.is_empty() {
        return Ok(None);
    }
    let listener = UnixListener::bind_addr(&relay_address(own_namespace("mnt")?)?)
        .context("the relay cannot listen for fusermount")?;
    for program in programs {
        mount_bind(env::current_exe()?, &program)
            .with_context(|| format!("cannot replace {}", program.display()))?;
    }
    Ok(Some(listener))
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

/// Whether the process at the other end of `socket` runs as our user.
fn is_own_user(socket: &UnixStream) -> bool {
    socket_peercred(socket).is_ok_and(|peer| peer.uid == geteuid())
}

/// Has the relay run `name` with our arguments, and returns its exit status.
fn ask_relay(name: &str) -> anyhow::Result<u8> {
    let cannot = "cannot run fusermount outside the program's namespace";
    let (mounts, user) = (own_namespace("mnt")?, own_namespace("user")?);
    let mut relay = UnixStream::connect_addr(&relay_address(&mounts)?).context(cannot)?;
    ensure!(
        is_own_user(&relay),
        "{cannot}: only the user of `ipx run` may"
    );

    // The request is a NUL-separated list: the name, the working directory and the arguments.
    let mut words = vec![name.into(), env::current_dir()?.into_os_string()];
    words.extend(env::args_os().skip(1));
    // A request always carries the five `descriptors` below. If the caller gave no socket for
    // `/dev/fuse`, as for an unmount, `/dev/null` takes its place.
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
            // An empty `RUN_VARIABLE` marks a process as not running under `ipx run`.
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

/// The main function of a worker. It runs the real `fusermount` in the host's namespaces, and sends
/// back the exit status. If the mount must be copied into the program's namespace (see
/// `MountCopy`), the worker stays until it can remove that copy.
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
    let own_address = UnixStream::from(client.as_fd().try_clone_to_owned()?).local_addr()?;
    ensure!(
        relay_address(&mounts)?.as_abstract_name() == own_address.as_abstract_name(),
        "the request is not from the program's mount namespace"
    );
    let name = NAMES.into_iter().find(|known| name == known);
    // Resolve the path before mounting. Afterwards, the look-up would block until the program began
    // to serve its file system.
    let mount_point =
        mount_point(arguments).and_then(|path| Path::new(directory).join(path).canonicalize().ok());
    let status = Command::new(name.and_then(find).context("there is no such fusermount")?)
        .args(arguments)
        .current_dir(directory)
        // The program's socket becomes descriptor 0 of the real `fusermount`.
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

/// The mount point in the `arguments` of `fusermount`, or `None` if they ask to unmount.
fn mount_point<'a>(arguments: &[&'a OsStr]) -> Option<&'a OsStr> {
    let mut arguments = arguments.iter().copied();
    let mut directory = None;
    while let Some(argument) = arguments.next() {
        match argument.as_bytes() {
            b"--" => return arguments.next(),
            b"-o" => _ = arguments.next(),
            // `-u` may be combined with `-q` (quiet) or `-z` (lazy), as in `-zu`.
            b"--unmount" | [b'-', b'u', ..] | [b'-', b'q' | b'z', b'u', ..] => return None,
            [b'-', ..] => {}
            _ => directory = Some(argument),
        }
    }
    directory
}
