//! The relay: a helper process for a program that `ipx run` has put in private namespaces. The
//! relay stays in the host's namespaces, and does there what the program cannot.
//!
//! - It runs [`pasta`], which carries the program's traffic with real IP hosts.
//! - It forwards the program's [`dns`] queries to the daemon or to the host's name servers.
//! - It runs [`fusermount`], so that the program's FUSE mounts are made on the host.
//!
//! `ipx run` calls [`Relay::start`] before it leaves the host's namespaces, and [`Relay::connect`]
//! after. The relay ends once the program, and any children that outlive it, have exited.

pub mod dns;
pub mod fusermount;
mod message;
mod mount_copy;
pub mod pasta;

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use ipnet::Ipv4Net;
use ipxcontrol::{InheritedFd, passing};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, getpid, pidfd_open};
use socket2::{Domain, Socket, Type};

use self::pasta::Pasta;

/// How often the relay calls `Pasta::supervise`, which looks for UDP servers in the namespace whose
/// ports pasta is not forwarding. pasta itself also looks for new servers once a second.
const TICK: Duration = Duration::from_secs(1);

/// The relay's answer to `Relay::connect` if all went well. Any other answer says why the namespace
/// cannot reach the host's IP network.
const READY: &str = "ready";

/// `ipx run`'s connection to its relay.
pub struct Relay {
    socket: Socket,
    /// Whether the relay was asked to provide IP and DNS.
    has_ip: bool,
}

/// The outcome of [`Relay::connect`].
pub struct Connected {
    /// Why the namespace cannot reach the host's IP network, although that was asked for.
    pub ip_error: Option<String>,
    /// Why the relay cannot make the program's FUSE mounts, if it cannot.
    pub fuse_error: Option<anyhow::Error>,
    /// A pipe that reaches end-of-file when the relay exits.
    pub exit: PipeReader,
}

impl Relay {
    /// Starts a relay. It provides IP and DNS only if `node` is given. `node` holds the path of the
    /// daemon's control socket, and the pool of stand-ins (the IPv4 addresses that represent IPX
    /// hosts).
    pub fn start(node: Option<(&Path, Ipv4Net)>) -> anyhow::Result<Self> {
        let (socket, relays_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        let (program, kept_open) = (getpid(), Some(relays_end.as_raw_fd()));
        ipxtap::run_detached(c"ipx-relay", kept_open, || run(relays_end, program, node))
            .context("cannot start the relay process")?;
        Ok(Self {
            socket,
            has_ip: node.is_some(),
        })
    }

    /// Tells the relay to serve the namespaces that this process is now in.
    pub fn connect(mut self) -> anyhow::Result<Connected> {
        let (listener, fuse_error) = match fusermount::intercept() {
            Ok(listener) => (listener, None),
            Err(error) => (None, Some(error)),
        };
        let (exit, exit_writer) = io::pipe()?;
        let open_device = || ipxtap::open_device_for_address(dns::DEVICE, dns::ADDRESS);
        let device = self.has_ip.then(open_device).transpose()?;
        let descriptors = [
            Some(exit_writer.as_fd()),
            device.as_ref().map(AsFd::as_fd),
            listener.as_ref().map(AsFd::as_fd),
        ];
        let descriptors = Vec::from_iter(descriptors.into_iter().flatten());
        passing::send(self.socket.as_fd(), b"serve", &descriptors)?;

        let mut answer = [0; 1024];
        let len = self.socket.read(&mut answer)?;
        ensure!(
            len > 0,
            "the relay process has failed: check that /proc is mounted"
        );
        // Leave a duplicate of the socket open across `exec`. The relay runs while any process has
        // it, and so also serves children that outlive the program.
        InheritedFd::copy_of(self.socket.as_fd())?;
        let answer = String::from_utf8_lossy(&answer[..len]);
        Ok(Connected {
            ip_error: (answer != READY).then(|| answer.into()),
            fuse_error,
            exit,
        })
    }
}

/// The main function of the relay process. `socket` is its connection to `ipx run`.
fn run(mut socket: Socket, program: Pid, node: Option<(&Path, Ipv4Net)>) -> io::Result<()> {
    let process = pidfd_open(program, PidfdFlags::empty()).ok();
    // The descriptors arrive in the order in which `Relay::connect` lists them.
    let mut descriptors = message::receive(socket.as_fd(), &mut [0; 8])?.1.into_iter();
    // Closing this when the relay exits gives `Connected::exit` its end-of-file.
    let _exit_writer = descriptors.next().ok_or(io::ErrorKind::UnexpectedEof)?;
    let dns_device = node.and_then(|_| descriptors.next());
    let mut mounts = (descriptors.next()).map(|listener| fusermount::Server::new(listener.into()));
    let start_ip = |((control, pool), device): ((&Path, _), _)| {
        let pasta = Pasta::start(program)?;
        dns::Forwarder::start(device, control, pool)?;
        anyhow::Ok(pasta)
    };
    let started = node.zip(dns_device).map(start_ip).transpose();
    let answer = started
        .as_ref()
        .map_or_else(|why| format!("{why:#}"), |_| READY.into());
    socket.write_all(answer.as_bytes())?;
    let mut pasta = started.ok().flatten();

    // The program has ended once its process has exited, and no descendant holds the other end of
    // the socket. The exit makes the pidfd `process` readable, and the closing of that end makes
    // the socket readable. Each is removed from `liveness` once it is readable.
    let mut liveness = Vec::from_iter([OwnedFd::from(socket)].into_iter().chain(process));
    while !liveness.is_empty() {
        let watched = (liveness.iter().map(AsFd::as_fd)).chain(mounts.as_ref().map(AsFd::as_fd));
        let mut watched =
            Vec::from_iter(watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        let timeout = pasta.as_ref().and(Timespec::try_from(TICK).ok());
        rustix::io::retry_on_intr(|| poll(&mut watched, timeout.as_ref()))?;
        // `is_ready` has one entry for each of `liveness`, and then one for `mounts`.
        let mut is_ready =
            Vec::from_iter(watched.iter().map(|fd| !fd.revents().is_empty())).into_iter();
        liveness.retain(|_| is_ready.next() == Some(false));
        if let (Some(mounts), Some(true)) = (&mut mounts, is_ready.next()) {
            mounts.accept();
        }
        pasta.iter_mut().for_each(Pasta::supervise);
    }
    if let Some(pasta) = pasta {
        pasta.finish();
    }
    Ok(())
}
