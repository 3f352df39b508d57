//! Finds the daemon's socket that belongs to a program's [kernel socket](crate::sockets::kernel),
//! the ordinary IP socket that the program created. Also notices when the kernel socket has closed.
//!
//! The daemon holds only a [weak reference](crate::sockets::kernel::reference) to the kernel
//! socket: an epoll instance that identifies it without keeping it open.
//!
//! The daemon's socket is connected to the program by a *pair* of Unix sockets. A *companion* is a
//! pair that serves IPX while its kernel socket still serves IP. It comes with a *liveness pipe*.
//! The preload library closes the pipe's write end along with the kernel socket, so a hang-up
//! usually means that the kernel socket has closed. If the socket is still open then, and `attach`
//! has not since given another process a new write end, no further event will announce its close.
//! Its reference is polled instead, and so is a reference that has no liveness pipe.

use std::collections::HashMap;
use std::time::Duration;

use hashlink::LinkedHashSet;
use ipxcontrol::{Attachments, Description, Failure, FdKind, FileId, SocketKey, Spec};
use ipxstack::Instant;
use ipxstack::endpoint::Port;
use slab::Slab;

use super::Sockets;
use crate::context::Context;
use crate::context::registry::RegistryExt;
use crate::context::token::EventSource;
use crate::sockets::common::BATCH;
use crate::sockets::common::accounts::{Charge, Requester};
use crate::sockets::kernel::reference::{self, KernelSocketRef};

/// The polling interval starts at the minimum, and doubles up to the maximum. Most polled sockets
/// close within the first interval: their process was exiting, and closed the liveness pipe just
/// before the socket.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A weak reference is *oversized* if its epoll instance has more than one file. After a group
/// member (a user who is admitted only through `--group`) sends one, all of that user's weak
/// references are refused for this long.
const BLOCK_TIME: Duration = Duration::from_secs(60);

/// One reference, with the daemon's socket that it belongs to.
struct Record {
    kernel_ref: KernelSocketRef,
    /// The key of the daemon's socket.
    key: SocketKey,
    /// A record without a liveness pipe can outlive the daemon's socket, so it counts as one more
    /// socket against its user's limit.
    charge: Option<Charge>,
}

/// All references to kernel sockets. Each holds descriptors, so the descriptor limit bounds their
/// number.
#[derive(Default)]
pub(super) struct KernelSocketRefs {
    records: Slab<Record>,
    by_id: HashMap<FileId, usize>,
    by_key: HashMap<SocketKey, usize>,
    /// The records that must be polled, because no event will announce their close, in polling
    /// order.
    polled: LinkedHashSet<usize>,
    /// The group members who have sent an oversized weak reference, and when each is unblocked.
    blocked_users: HashMap<u32, Instant>,
    poll_interval: Duration,
    pub next_poll: Option<Instant>,
}

impl KernelSocketRefs {
    /// The reference that belongs to the socket `key`.
    pub fn of(&self, key: SocketKey) -> Option<&KernelSocketRef> {
        Some(&self.records[*self.by_key.get(&key)?].kernel_ref)
    }

    /// Runs `read`, which inspects a weak reference from `requester`, unless that user is blocked.
    /// An epoll instance with many files is slow to inspect, so a group member who sends one is
    /// *blocked*: their weak references are refused for `BLOCK_TIME`.
    pub fn read_unless_blocked<T>(
        &mut self,
        now: Instant,
        requester: Requester,
        read: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.blocked_users.retain(|_, until| now < *until);
        if self.blocked_users.contains_key(&requester.user) {
            return Err(Failure::new(
                libc::EPERM,
                "this user has sent a malformed request: try again in a minute",
            ));
        }
        read().inspect_err(|failure| {
            if failure.errno == reference::TOO_MANY_FILES && requester.is_group_member {
                self.blocked_users.insert(requester.user, now + BLOCK_TIME);
            }
        })
    }

    /// Moves the record at `index` to the front of the polling order, and polls without delay.
    fn poll_soon(&mut self, index: usize) {
        if self.records.contains(index) {
            self.polled.insert(index);
            self.polled.to_front(&index);
            (self.poll_interval, self.next_poll) = (MIN_POLL_INTERVAL, Some(Instant::ZERO));
        }
    }
}

impl Sockets {
    /// Removes an earlier reference to the kernel socket `id`, which a failed `connect` leaves
    /// behind. Fails if the daemon's socket for that reference is still open, or if `key`, the
    /// socket that is being opened, already has a reference.
    pub(super) fn remove_stale_kernel_ref(
        &mut self,
        cx: &Context,
        id: FileId,
        key: SocketKey,
    ) -> Result<(), Failure> {
        let table = &self.kernel_refs;
        let old = table.by_id.get(&id).map(|&index| table.records[index].key);
        if table.by_key.contains_key(&key) || old.is_some_and(|old| self.by_key.contains_key(&old))
        {
            return Err(Failure::new(
                libc::EEXIST,
                "the socket is on the node already",
            ));
        }
        old.into_iter()
            .for_each(|old| self.remove_kernel_ref(cx, old));
        Ok(())
    }

    pub(super) fn add_kernel_ref(
        &mut self,
        cx: &Context,
        owner: Requester,
        kernel_ref: KernelSocketRef,
        key: SocketKey,
    ) {
        let table = &mut self.kernel_refs;
        let index = table.records.vacant_key();
        let is_watched = (kernel_ref.liveness_pipe()).is_some_and(|liveness_pipe| {
            cx.registry
                .register_readable(&liveness_pipe, EventSource::LivenessPipe(index))
                .is_ok()
        });
        table.by_id.insert(kernel_ref.id, index);
        table.by_key.insert(key, index);
        table.records.insert(Record {
            kernel_ref,
            key,
            // A record without a watched liveness pipe counts as a socket, with 0 SPX connections.
            charge: (!is_watched).then(|| self.accounts.charge(owner, 0)),
        });
        if !is_watched {
            table.poll_soon(index);
        }
    }

    /// Handles a hang-up of the liveness pipe of the record at `index`.
    pub fn liveness_pipe_event(&mut self, index: usize) {
        self.kernel_refs.poll_soon(index);
    }

    /// Handles [`Request::Attach`](ipxcontrol::Request): gives a duplicate of the program's end of
    /// the pair to another process that has the same kernel socket, for example by inheritance.
    /// Having that socket is the only permission needed.
    pub fn attach(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        attachments: &Attachments,
    ) -> Result<(Description, Attachments), Failure> {
        let unknown = || Failure::new(libc::ENOENT, "that kernel socket has no socket on the node");
        let weak_reference = attachments.get(FdKind::WeakReference).ok_or_else(unknown)?;
        let id = self
            .kernel_refs
            .read_unless_blocked(cx.now, requester, || reference::identify(weak_reference))?;
        let record =
            &self.kernel_refs.records[*self.kernel_refs.by_id.get(&id).ok_or_else(unknown)?];
        // The reference outlives a connection that has ended, which is then described as idle.
        let ended = Description {
            key: record.key,
            spec: Spec::Idle,
            source: None,
        };
        let description =
            (self.by_key.get(&record.key)).map_or(ended, |&index| self.entries[index].describe(cx));
        Ok((description, record.kernel_ref.share()?))
    }

    /// Checks a batch of the polled references for a closed kernel socket, if the interval has
    /// passed.
    pub(super) fn poll_kernel_refs(&mut self, cx: &mut Context) {
        if (self.kernel_refs.next_poll.take_if(|time| *time <= cx.now)).is_none() {
            return;
        }
        let mut none_was_requeued = true;
        for _ in 0..self.kernel_refs.polled.len().min(BATCH) {
            let Some(index) = self.kernel_refs.polled.pop_front() else {
                break;
            };
            // A socket that is still open needs further polls only if no liveness pipe will
            // announce its close.
            if !self.remove_if_closed(cx, index)
                && !self.kernel_refs.records[index]
                    .kernel_ref
                    .has_liveness_writer()
            {
                self.kernel_refs.polled.insert(index);
                none_was_requeued = false;
            }
        }
        // If every record of this batch left the queue, go straight on to the next batch.
        let table = &mut self.kernel_refs;
        table.next_poll = match table.polled.is_empty() {
            true => None,
            false if none_was_requeued => Some(cx.now),
            false => Some(cx.now + table.poll_interval),
        };
        table.poll_interval = MAX_POLL_INTERVAL.min(table.poll_interval * 2);
    }

    /// Checks at once, without waiting for an event or a poll, whether the kernel sockets that
    /// belong to the daemon's sockets on `port` have closed. This frees the port if it is held by
    /// the companion of a closed socket.
    pub fn release_closed_sockets_on(&mut self, cx: &mut Context, port: u16) {
        let ports = [Port::Tcp(port), Port::Udp(port)];
        if ports
            .iter()
            .all(|&port| cx.stack.port_owner(port).is_none())
        {
            return;
        }
        let has_the_port = |record: &Record| {
            let entry = self
                .by_key
                .get(&record.key)
                .map(|&index| &self.entries[index]);
            entry.is_some_and(|entry| entry.port.is_some_and(|held| held.number() == port))
        };
        let on_the_port: Vec<_> = (self.kernel_refs.records.iter())
            .filter_map(|(index, record)| has_the_port(record).then_some(index))
            .take(BATCH)
            .collect();
        for index in on_the_port {
            self.remove_if_closed(cx, index);
        }
    }

    /// Removes the record at `index` if its kernel socket has closed, and then hangs up the
    /// companion, if there is one. Returns whether it removed the record.
    fn remove_if_closed(&mut self, cx: &mut Context, index: usize) -> bool {
        let Record {
            kernel_ref, key, ..
        } = &self.kernel_refs.records[index];
        if !kernel_ref.is_closed() {
            return false;
        }
        let key = *key;
        kernel_ref.shut_down_companion();
        self.remove_kernel_ref(cx, key);
        if let Some(&entry) = self.by_key.get(&key) {
            self.entries[entry].pair.poll_hang_up();
            self.serve_one(cx, entry);
        }
        true
    }

    pub(super) fn remove_kernel_ref(&mut self, cx: &Context, key: SocketKey) {
        let table = &mut self.kernel_refs;
        let Some(index) = table.by_key.remove(&key) else {
            return;
        };
        let record = table.records.remove(index);
        table.by_id.remove(&record.kernel_ref.id);
        table.polled.remove(&index);
        // Closing the pipe would not remove it from epoll while the program's keeper (the process
        // that stores its sockets across a restart) has a duplicate.
        if let Some(liveness_pipe) = record.kernel_ref.liveness_pipe() {
            cx.registry.deregister_fd(&liveness_pipe);
        }
        if let Some(charge) = record.charge {
            self.accounts.release(&charge);
        }
    }
}
