//! The keeper: a process that `ipx run` starts beside each program, so that the program's servers
//! survive a restart of the daemon.
//!
//! A program talks to the daemon over Unix socket pairs: one control connection for requests, and
//! one pair for the data of each socket. The keeper stores duplicates of the daemon's ends, so the
//! program's ends do not hang up when the daemon exits. Established connections (of TCP, or of
//! Novell's SPX) are not stored, because their state is lost with the daemon.
//!
//! While the daemon runs, the keeper only stores descriptors. After the daemon exits, the keeper
//! answers the program's requests itself (`standby`), and hands everything to the next daemon. The
//! keeper exits when the program has closed everything that is stored.
//!
//! [`Keeper::run`] is the main loop.

mod detach;
mod item;
mod resets;
mod standby;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use ipxcontrol::{
    ControlConnection, DEFAULT_POOL, Descriptor, Failure, KeeperId, KeptKind, Request, call,
    call_with, passing,
};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;

pub use self::detach::run_detached;
use self::item::Item;
use crate::context::SCRATCH_LEN;

/// The most *items* that a keeper stores. An item is a control connection, a socket, or a gateway
/// (the TUN device of a program that cannot use the preload library). Further items do not survive
/// a restart.
const MAX_ITEMS: usize = 4096;

/// The interval between attempts to reach a daemon is a tenth of the time since the last daemon
/// exited, within these bounds.
const MIN_RETRY_INTERVAL: Duration = Duration::from_millis(10);
const MAX_RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// How long a keeper with nothing stored waits before it exits, if it expects further control
/// connections. For example, a launcher may start a server in the background with no inherited
/// descriptors, and exit. The keeper then has nothing stored until the server opens its own control
/// connection.
const EMPTY_TIMEOUT: Duration = Duration::from_secs(3);

/// A keeper that is registered with a daemon.
pub struct Keeper {
    id: KeeperId,
    /// The path of the daemon's control socket.
    control_path: PathBuf,
    /// The keeper's own control connection. `None` while there is no daemon.
    daemon: Option<Descriptor>,
    /// The user who ran the first daemon.
    daemon_user: u32,
    /// The range of IPv4 stand-ins, the addresses that represent IPX nodes.
    pool: Ipv4Net,
    /// The stored items, by [`Item::inode`].
    items: BTreeMap<u64, Item>,
    daemon_lost_at: Instant,
    /// When to try next to hand the items to a daemon.
    next_try: Instant,
    scratch: Vec<u8>,
}

impl Keeper {
    /// Registers a new keeper with the daemon at `control_path`.
    pub fn register(control_path: &Path) -> anyhow::Result<Self> {
        let (id, ControlConnection { socket, ranges }) = (
            KeeperId(getrandom::u64()?),
            ControlConnection::open(control_path)?,
        );
        call(socket.as_fd(), &Request::RegisterKeeper(id))?;
        Ok(Self {
            id,
            control_path: control_path.into(),
            daemon_user: user_of(&socket)?,
            daemon: Some(socket),
            pool: ranges.first().copied().unwrap_or(DEFAULT_POOL),
            items: BTreeMap::new(),
            daemon_lost_at: Instant::now(),
            next_try: Instant::now(),
            scratch: vec![0; SCRATCH_LEN],
        })
    }

    /// The id by which a program tells the daemon that this is its keeper.
    pub fn id(&self) -> KeeperId {
        self.id
    }

    /// Runs the keeper in a new process that is not a child of this one. This process must have
    /// only one thread, and the program's control connection must already have given the daemon
    /// this keeper's id. `expects_connections` says that the program may open further control
    /// connections. If the keeper has nothing stored, it then waits briefly for such a connection
    /// before it exits.
    pub fn detach(self, expects_connections: bool) -> io::Result<()> {
        let connection = self.daemon.as_ref().map(std::os::fd::AsRawFd::as_raw_fd);
        run_detached(c"ipx-keeper", connection, || self.run(expects_connections))
    }

    fn run(mut self, expects_connections: bool) -> io::Result<()> {
        crate::raise_descriptor_limit();
        let mut events = Vec::new();
        loop {
            self.receive_from_daemon();
            self.serve(&events);
            if self.items.is_empty() && !(expects_connections && self.wait_for_new_item()) {
                return Ok(());
            }
            events = self.wait()?;
        }
    }

    /// Waits until there is work. Returns each item's inode, with the events on its two
    /// [watched](Item::watched) descriptors: the first signals that the item has ended, and the
    /// second that it has work for the keeper.
    fn wait(&self) -> io::Result<Vec<(u64, [PollFlags; 2])>> {
        let watched = self.items.values().flat_map(Item::watched);
        let daemon = self
            .daemon
            .iter()
            .map(|daemon| PollFd::new(daemon.as_fd(), PollFlags::POLLIN));
        let mut watched: Vec<_> = watched.chain(daemon).collect();
        let pause = self.next_try.saturating_duration_since(Instant::now());
        // While an item has no daemon, wake up for the next attempt to reach one. Round up to whole
        // milliseconds.
        let timeout = self.has_orphans().then_some(pause.as_millis() as u16 + 1);
        match poll(&mut watched, PollTimeout::from(timeout)) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let events = |pair: &[PollFd; 2]| {
            pair.each_ref()
                .map(|fd| fd.revents().unwrap_or(PollFlags::empty()))
        };
        Ok(self
            .items
            .keys()
            .copied()
            .zip(watched.as_chunks().0.iter().map(events))
            .collect())
    }

    /// Waits up to [`EMPTY_TIMEOUT`] for a message from the daemon. Returns whether there was an
    /// event. If there is no daemon, returns false at once.
    fn wait_for_new_item(&self) -> bool {
        self.daemon.as_ref().is_some_and(|daemon| {
            poll(
                &mut [PollFd::new(daemon.as_fd(), PollFlags::POLLIN)],
                EMPTY_TIMEOUT.as_millis() as u16,
            ) == Ok(1)
        })
    }

    /// Whether any item is an *orphan*: one that no daemon serves at present.
    fn has_orphans(&self) -> bool {
        self.items.values().any(|item| item.is_orphan)
    }

    /// Stores the items that the daemon has sent, and notices if the daemon has exited.
    fn receive_from_daemon(&mut self) {
        while let Some(daemon) = &self.daemon {
            match passing::receive(daemon.as_fd(), &mut self.scratch) {
                Err(rustix::io::Errno::AGAIN) => return,
                // The daemon died without reading one of our requests. The messages that it sent
                // can still be read.
                Err(rustix::io::Errno::CONNRESET) => {}
                Ok(mut message) if message.len > 0 => {
                    let kept = message
                        .decode(&self.scratch)
                        .ok()
                        .filter(|_| !message.lost_descriptors);
                    if let Some(item) =
                        kept.and_then(|(kept, attachments)| Item::new(kept, attachments))
                    {
                        let _ = self.store(item);
                    }
                }
                _ => self.handle_daemon_exit(),
            }
        }
    }

    fn store(&mut self, item: Item) -> Result<(), Failure> {
        if self.items.len() == MAX_ITEMS && !self.items.contains_key(&item.inode) {
            return Err(Failure::new(libc::ENETDOWN, "the keeper is full"));
        }
        self.items.insert(item.inode, item);
        Ok(())
    }

    fn handle_daemon_exit(&mut self) {
        (self.daemon, self.daemon_lost_at, self.next_try) = (None, Instant::now(), Instant::now());
        for item in self.items.values_mut() {
            item.is_orphan = true;
            // A gateway's TCP connections were lost with the daemon, so tell the program.
            if let Some(device) = &item.device {
                resets::reset_all(device.as_fd(), self.pool, &mut self.scratch);
            }
        }
    }

    /// Drops the items that have ended, tries to hand the orphans to a daemon, and serves the
    /// remaining orphans in the daemon's place.
    fn serve(&mut self, events: &[(u64, [PollFlags; 2])]) {
        let mut connections_with_requests = Vec::new();
        for (inode, events) in events {
            let Some(item) = self.items.get_mut(inode) else {
                continue;
            };
            let has_work = item.is_orphan && !events[1].is_empty();
            if item.has_ended(*events) {
                self.items.remove(inode);
            } else if has_work && item.kept.kind == KeptKind::ControlConnection {
                connections_with_requests.push(*inode);
            } else if has_work
                && let Some(device) = &item.device
                && resets::reset_queued_segments(device.as_fd(), &mut self.scratch).is_err()
            {
                // `reset_queued_segments` answers the TCP segments that wait in a gateway's device
                // with resets. It fails if the program has removed the device, and then there is
                // nothing left to resume. Clearing `is_orphan` stops the attempts to hand the item
                // to a daemon.
                item.is_orphan = false;
            }
        }
        // Look for a daemon before answering in its place, so that a program is never told that the
        // daemon has stopped while a new one is running.
        if self.has_orphans()
            && (!connections_with_requests.is_empty() || self.next_try <= Instant::now())
        {
            self.hand_over();
            self.next_try = Instant::now()
                + (self.daemon_lost_at.elapsed() / 10)
                    .clamp(MIN_RETRY_INTERVAL, MAX_RETRY_INTERVAL);
        }
        for connection in connections_with_requests {
            self.answer_for_daemon(connection);
        }
    }

    /// Hands the orphaned items to a new daemon, if there is one. Items that it refuses, for
    /// example because their port is in use, stay for the next attempt.
    fn hand_over(&mut self) {
        if self.daemon.is_none() {
            self.daemon = self.find_daemon().ok();
        }
        let Some(daemon) = &self.daemon else {
            return;
        };
        let mut orphans: Vec<_> = self
            .items
            .values_mut()
            .filter(|item| item.is_orphan)
            .collect();
        // Control connections come last, because a request queued on one may refer to a socket.
        orphans.sort_by_key(|item| item.kept.kind == KeptKind::ControlConnection);
        for item in orphans {
            let resume = Request::Resume(item.kept.clone());
            let answer = call_with(daemon.as_fd(), &resume, item.attachments());
            item.is_orphan = answer.is_err();
            // `EACCES` means that the new daemon wants proof that the program may bind a port under
            // 1024, and only the program can give it. So hang up the companion, the socket pair
            // that carries this socket's IPX traffic. The program's library then opens a new
            // companion, with that proof.
            if let (
                Err(Failure {
                    errno: libc::EACCES,
                    ..
                }),
                Some(kernel_ref),
            ) = (answer, &item.kernel_ref)
            {
                kernel_ref.shut_down_companion();
            }
        }
    }

    fn find_daemon(&self) -> Result<Descriptor, Failure> {
        let ControlConnection { socket, .. } = ControlConnection::open(&self.control_path)?;
        // In a shared directory, another user could have taken the path in the meantime.
        if ![0, self.daemon_user, geteuid().as_raw()].contains(&user_of(&socket)?) {
            return Err(Failure::new(libc::EPERM, "the daemon is another user's"));
        }
        call(socket.as_fd(), &Request::RegisterKeeper(self.id))?;
        Ok(socket)
    }
}

/// The uid of the process at the other end of `connection`.
fn user_of(connection: &Descriptor) -> io::Result<u32> {
    Ok(getsockopt(connection, sockopt::PeerCredentials)?.uid())
}
